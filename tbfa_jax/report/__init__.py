"""Tables, and how they are written. Nothing here knows any statistics. Start with `table`.

- `table`: the one type of table, and its rounding.
- `summary`: tables under one title, with notes.
- `text`: tables as plain text.
- `markup`: tables as HTML.
- `page`: a summary with its figures as one HTML file.
- `latex`: tables as LaTeX, in which any label compiles.
- `spreadsheets`: tables as data frames, CSV files and Excel workbooks.
- `characters`: text that is safe to show on a console.
- `export`: writing any of these formats, by the suffix of a path.
"""
