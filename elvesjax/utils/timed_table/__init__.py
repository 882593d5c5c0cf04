"""Text tables with a time in each row, such as stroke lists and attitude files.

A `Schema` says which quantities a kind of table holds. `layout` finds the separator and the header,
`columns` gives each column its meaning and unit, and `rows` reads the values a block at a time.
"""
