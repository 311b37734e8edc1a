"""What files hold in their headers and frames that FFmpeg does not read, or does not write."""
