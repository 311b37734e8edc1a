"""Reading, writing and libavfilter. No other part of the package imports `av`."""
