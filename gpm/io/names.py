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
    "matrix": ("matrix", "Matrix"),
    "adjlist": ("lists", "AdjacencyList"),
    "sif": ("lists", "Sif"),
    "pajek": ("pajek", "Pajek"),
    "gexf": ("gexf", "Gexf"),
    "json": ("nodelink", "NodeLink"),
    "ntriples": ("ntriples", "NTriples"),
    "dot": ("dot", "Dot"),
    "xlsx": ("edgelist", "EdgeList"),
}
FORMATS = tuple(READERS)
ALIASES = {"edgelist": "edges", "txt": "edges", "matrixmarket": "mtx", "t/v/e": "tve", "adj": "adjacency"}
ALIASES |= {"net": "pajek", "node-link": "json", "nt": "ntriples", "gv": "dot"}
