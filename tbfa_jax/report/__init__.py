"""Tables, and how they are written. Nothing here knows any statistics. Start with `table`.

- `table`: the one type of table, and its rounding.
- `text`, `markup`, `latex`, `spreadsheets`: tables as text, HTML, LaTeX, and CSV, Excel or frames.
- `summary`: tables under one title, with notes.
- `page`: a summary with its figures as one HTML file.
- `characters`, `latex_text`: text that is safe to show, and to typeset.
- `files`: writing the files of an export.
- `export`: all of them, by the suffix of a path.
"""
