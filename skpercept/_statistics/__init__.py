"""Statistics that evaluation, ranking and plotting share."""
