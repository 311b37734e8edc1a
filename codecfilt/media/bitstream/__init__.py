"""Reading and changing coded video without decoding it. Fields are named as in the standards."""
