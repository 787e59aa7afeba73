"""A scorecard as an Excel workbook that people may edit."""
