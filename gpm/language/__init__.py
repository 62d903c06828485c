"""Pattern text, in the style of Cypher and GQL: reading it, and writing it back.

pattern   = ["MATCH"] clause {("," | "MATCH" | newline) clause | ("WHERE" | "AND") condition} [return] [";"]
clause    = vertex {edge vertex} | "NOT" vertex edge vertex
vertex    = "(" [name] [labels] [map] ["WHERE" condition] ")"
edge      = ["<"] "-" ["[" [name] [labels] [lengths] [map] ["WHERE" condition] "]"] "-" [">"]
labels    = ":" label {("|" | "&" | ":") label}
lengths   = "*" [[number] ".."] number
map       = "{" [name ":" value {"," name ":" value}] "}"
return    = "RETURN" ["DISTINCT"] column ["AS" name] {"," column ["AS" name]} ["LIMIT" number]

`parser` reads the clauses into a syntax `tree`, with `chains` and `expression_parser`. `binder` makes a
pattern's parts of that. `plain` takes a short cut past all three, for the commonest patterns.
"""
