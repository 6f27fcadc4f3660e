"""The interpreter that runs f on series, and the repeated passes that check whether its result can be trusted."""
