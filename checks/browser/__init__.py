"""Goes through the pages in Chromium."""
