"""The names of the formats. The command line imports this for its help, so it imports nothing."""

# name: (module in formats/, reader class)
READERS = {
    "edges": ("edgelist", "EdgeList"),
    "csv": ("edgelist", "EdgeList"),
    "tsv": ("edgelist", "EdgeList"),
    "snap": ("edgelist", "EdgeList"),
    "konect": ("edgelist", "EdgeList"),
    "parquet": ("parquet", "ParquetEdges"),
    "mtx": ("mtx", "MatrixMarket"),
    "tve": ("tve", "Tve"),
    "adjacency": ("adjacency", "Adjacency"),
    "metis": ("adjacency", "Metis"),
    "lad": ("adjacency", "Lad"),
    "dimacs": ("dimacs", "Dimacs"),
    "graphml": ("graphml", "GraphMl"),
    "gml": ("gml", "Gml"),
    "npz": ("npz", "Npz"),
}
FORMATS = tuple(READERS)
ALIASES = {"edgelist": "edges", "txt": "edges", "matrixmarket": "mtx", "t/v/e": "tve", "adj": "adjacency"}
