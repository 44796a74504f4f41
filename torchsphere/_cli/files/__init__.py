"""Reading the user's files for the command line. Nothing is ever unpickled or silently dropped.

A text file passes through `dialect` (characters), `heading` (header and columns), `text` (cells)
and `table` (what is data). Every format hands its columns of vectors to `vectors`, which has the
one rule that chooses among them, and `strict` reads the chosen one.
"""
