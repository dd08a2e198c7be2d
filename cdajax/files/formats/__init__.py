"""One kind of file to a module. Each gives cells of text, or columns that have their types already."""
