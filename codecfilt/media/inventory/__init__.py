"""What a file holds, item by item. Whatever a source has and its result lacks is a loss."""
