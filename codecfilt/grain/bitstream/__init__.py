"""Writes film grain into encoded video. Fields are named as in the standards."""
