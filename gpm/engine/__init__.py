"""Local checking, token passing, certification, counting, listing and the pipeline that joins them."""
