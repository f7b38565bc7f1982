"""What all sets of files share: finding them, their partition keys, and ruling parts out by a filter."""
