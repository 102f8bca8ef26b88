"""The second stage of reading: the interval of time that each row covers.

Times are whole seconds since 1970. An instant counts them in UTC, and a clock time on the file's
own clock, as if that were UTC.
"""
