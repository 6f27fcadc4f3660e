"""The edges beyond which f's series says nothing: the ends of domains, and those of principal branches."""
