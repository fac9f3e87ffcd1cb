"""A formula's text as terms and expressions. No data are needed beyond the names of the columns."""
