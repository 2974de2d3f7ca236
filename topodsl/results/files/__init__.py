"""A design as a JSON file, and back.

Start with `design`, which writes and reads the whole file. `layout`, `systems`, `certificate` and
`claims` each handle one part of it, and `upgrades` brings a file of an earlier format up to date.

A function named ``packed_…`` gives the JSON of a value, and ``read_…`` gives the value back. The
order of the keys is part of the format. A reader trusts nothing: it asks each `Field` for the type,
range and shape that it needs, so that an error names the place in the file.
"""
