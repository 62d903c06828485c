"""Orders a kernel's blocks of instructions so that lanes which branch apart meet again.

The lanes at the lowest instruction run first. That is how a GPU behaves if every block comes after those
that lead to it, and if each loop goes round again only from one *latch* that follows its whole body.
"""


def _components(blocks, successors):
    """The strongly connected components, each led by its way in, in an order that follows the branches."""
    number, lowest, open_blocks, found = {}, {}, {}, []

    def enter(block):
        number[block] = lowest[block] = len(number)
        open_blocks[block] = None
        return block, iter(successors(block))

    for first in blocks:
        path = [] if first in number else [enter(first)]
        while path:
            block, onward = path[-1]
            following = next(onward, None)
            if following is None:
                path.pop()
                if path:
                    lowest[path[-1][0]] = min(lowest[path[-1][0]], lowest[block])
                if lowest[block] == number[block]:
                    members = [open_blocks.popitem()[0]]
                    while members[-1] != block:
                        members.append(open_blocks.popitem()[0])
                    found.append(members[::-1])
            elif following not in number:
                path.append(enter(following))
            elif following in open_blocks:
                lowest[block] = min(lowest[block], number[following])
    return found[::-1]


def ordered(entry, branches, add_latch):
    """The blocks that can be reached, in order.

    `branches(block)` gives its branch instructions, whose `target` this may change. `add_latch(header)`
    makes a block that only jumps to the header, and returns it.
    """

    def arrange(blocks):
        inside, order = set(blocks), []

        def successors(block):
            return [branch.target for branch in branches(block) if branch.target in inside]

        for component in _components(blocks, successors):
            header = component[0]
            if len(component) == 1 and header not in successors(header):
                order.append(header)
                continue
            latch = add_latch(header)
            for block in component:
                for branch in branches(block):
                    if branch.target == header:
                        branch.target = latch
            order += [*arrange(component), latch]
        return order

    reachable = _components([entry], lambda block: [branch.target for branch in branches(block)])
    return arrange([block for component in reachable for block in component])
