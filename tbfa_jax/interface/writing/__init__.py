"""Results for other programs and for papers. Labels stay text in each format. Start with `tables`.

- `tables`: an analysis as unrounded columns.
- `spreadsheets`: those tables as CSV and as a workbook.
- `latex`, `page`: a summary as LaTeX, and with figures as one HTML file.
- `files`: the check of a destination, and writing all files or none.
"""
