"""Problems: ways to draw the data of a trial."""
