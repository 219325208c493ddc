"""Writing: folders, results, images, tables, pages and their pictures."""
