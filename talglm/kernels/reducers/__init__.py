"""The reducers. Each adds one block's share to some sums, and a pass is a list of them."""
