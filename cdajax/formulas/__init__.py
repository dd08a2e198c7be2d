"""From a table or arrays to terms, for training and for new rows."""
