"""Files that hold both sides in columns or under keys: TSV, CSV, JSON, Parquet, TMX and WMT's XML."""
