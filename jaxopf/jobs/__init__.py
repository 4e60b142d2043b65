"""One file or folder for each public function."""
