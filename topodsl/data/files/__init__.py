"""Reading a recording from a file.

`formats` opens the file and passes it to the reader of its format, which returns a `Table` of raw
cells. `columns`, `long_format` and `time_search` find the signals and their times in that table.
`recording` turns them into episodes of numbers, and is the place to start reading.
"""
