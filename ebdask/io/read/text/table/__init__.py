"""One model for a table in text or on a sheet: titles, a header, a body, and notes, in that order.

1. `body` types the columns from the first rows that hold numbers.
2. `kinds` classifies a row against those types.
3. `heading` scores every way to divide the top rows among titles, header and body.
4. `names` makes the columns' names from the header.
5. `notes` finds where the body ends, and `stacked` whether another table follows.
"""
