"""A fit as a reader sees it: the summary, the verdict, the plots and the page."""
