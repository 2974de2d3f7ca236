"""Reading a recording from a file.

Start at `recording`, which runs these steps in order.

1. `formats` opens the file and passes it to a reader, which returns a `Table` of raw cells.
   `text` and `labview` read text, and `spreadsheets` reads Excel and Parquet. `rows` finds the
   header and the samples among the rows of a text file or a sheet. `array_files` lists the
   variables of a MATLAB, HDF5 or NumPy file, and `variables` lays them side by side.
2. `columns` and `long_format` find the signals that the user names.
3. `cells` turns their cells into numbers.
4. `time_search` decides which column is the time, with the rules on headings in `time_names`.
   `times` reads that column and finds its unit, and `timestamps` parses dates and clock times.
5. `series` puts the rows oldest first, and aligns signals that have times of their own.
6. `gaps` finds where the recording breaks, with the loggers' markers and flags in `missing`.

`table` defines the `Table`. `guards` holds the limits on size, and reports a parser's failure.
"""
