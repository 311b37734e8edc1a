"""Data that belongs to a frame, such as captions and grain, on its way from the source into the encoder's packets.

A new kind needs a module with a subclass of `kind.Kind`, and a line in `registry.py`.
"""
