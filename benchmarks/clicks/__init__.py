"""How often clicks settle an open verdict."""
