"""The rate ladder of `codecfilt measure`, and its reports."""
