"""A model as an intercept and tables: how it is made, looked up, saved and exported."""
