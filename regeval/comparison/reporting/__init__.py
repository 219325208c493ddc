"""A result as text, tables, JSON, figures and a page."""
