"""The edges beyond which f's series says nothing about f: the ends of domains and of principal branches.

Each edge has a *margin*, an intermediate value that changes sign there. Beyond an edge the variance is infinite.
"""
