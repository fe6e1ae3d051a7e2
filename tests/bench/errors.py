"""The two ways in which a measurement ends without a figure."""


class BenchError(Exception):
    """Bad input, a program that failed, or a run that did not measure what it claims to."""


class Unavailable(BenchError):
    """This machine lacks a program or a privilege that the measurement needs."""
