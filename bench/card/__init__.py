"""`make card-check`: the tests, the sanitizer and the timings of one card, in one run.

Each part runs in processes of its own, within its share of the time, and reports record by record.
"""
