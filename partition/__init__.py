"""A graph spread over ranks: CSR, ownership, ghosts, hubs, exchange, rebalancing and the store."""
