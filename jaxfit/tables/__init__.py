"""Reads and writes users' tables.

`read.read_table` turns any source into a `table.Table`, whose cells are converted only when they are read:

- A text file is decoded (`decode`), split into `records`, searched for its `header`, and held as a
  `text_table`. A sheet of a `workbook` shares the `row_table` with it.
- Arrays and data frames are held as a `memory_table`.

`cells` says what the text of a cell means. `reader` finds the column for each purpose and reads a table row
by row, and `unread` checks that the other columns hold nothing that was meant for the fit.
"""
