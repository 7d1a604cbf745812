"""Say why a solve or fit ended as it did, from F and J at its point."""
