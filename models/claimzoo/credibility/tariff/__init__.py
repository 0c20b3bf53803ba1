"""A fit as rating tables, with their edits, their exhibits and their workbook."""
