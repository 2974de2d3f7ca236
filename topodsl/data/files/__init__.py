"""Reading a recording from a file.

Start at `recording`, which runs these steps in order.

1. `formats` opens the file and passes it to a reader, which returns a `Table` of raw cells.
   `refusals` names the formats that have none. `text` and `labview` read text, and `spreadsheets`
   reads Excel. `rows` finds the header and the samples among the rows of a text file or a sheet.
   `array_files` and `hdf5` list the variables of a MATLAB, NumPy or HDF5 file, and `variables` lays
   them side by side. `parquet`, `tdms`, `comtrade_files` and `modelica` read one format each.
2. `columns` and `long_format` find the signals that the user names.
3. `cells` turns their cells into numbers.
4. `time_search` decides which column is the time, by the evidence that `time_evidence` finds and
   the rules on headings in `time_names`. `times` and `timestamps` read dates and clock times,
   `numeric_times` finds the unit of numbers, and `clock_check` compares numbers with dates.
5. `series` puts the rows oldest first, and aligns signals that have times of their own.
6. `gaps` finds where the recording breaks, with the loggers' markers and flags in `missing`.

`table` defines the `Table`. `guards` holds the limits on size, and reports a parser's failure.
"""
