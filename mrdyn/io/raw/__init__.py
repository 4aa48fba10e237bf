"""Raw data: one reader for each format, all of which return `RawData`."""
