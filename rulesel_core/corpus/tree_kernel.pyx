"""Trees in Penn brackets or Moses XML, one a line, as labelled spans over a sentence's tokens."""

from libc.stdint cimport int32_t
from libc.string cimport strchr, strlen
from libcpp.string cimport string
from libcpp.vector cimport vector

from rulesel_core.corpus.scanning cimport (
    Text, append_string, between, equal, find, is_blank, is_marked, next_line, next_token, note_difference, packed,
    skip_blanks, starts_with, whole,
)

cdef enum:
    READ = 0
    ABSENT = 1
    MALFORMED = 2
    OTHER_WORDS = 3
    TOO_DEEP = 4


cdef struct Node:
    int start
    int end
    Text label


cdef inline Text literal(const char* letters) noexcept nogil:
    return between(letters, letters + strlen(letters))


cdef inline Node node_at(int start, int end, Text label) noexcept nogil:
    cdef Node node
    node.start, node.end, node.label = start, end, label
    return node


cdef inline Text take_atom(Text* rest, bint escapes) noexcept nogil:
    cdef const char* start = rest.start
    cdef const char* at = start
    while at < rest.end and not is_blank(at[0]) and at[0] != c'(' and at[0] != c')':
        at += 1 + (escapes and at[0] == c'\\' and at + 1 < rest.end and not is_blank(at[1]))  # BitPar's `\(`
    rest.start = at
    return between(start, at)


cdef Text take_label(Text* rest) noexcept nogil:
    # The German treebanks' tag `$(` may be bare or escaped. It is named as the Berkeley parser names it.
    if starts_with(rest[0], literal("$( ")):
        rest.start += 2
        return literal("$*LRB*")
    cdef Text label = take_atom(rest, True)
    if starts_with(label, literal("\\$")):
        label.start += 1
    return label if find(label, c'(') == label.end else literal("$*LRB*")


cdef Text without_scores(Text line) noexcept nogil:
    # Parsers put a sentence's number or a probability around its tree.
    cdef Text tree = between(line.start, line.end)
    while tree.start < tree.end and is_numeric(tree.start[0]):
        tree.start += 1
    if starts_with(tree, literal("Infinity")):
        tree.start += 8
        skip_blanks(&tree)
    while tree.start < tree.end and is_numeric((tree.end - 1)[0]):
        tree.end -= 1
    return tree if tree.start < tree.end and tree.start[0] == c'(' and (tree.end - 1)[0] == c')' else line


cdef inline bint is_numeric(char letter) noexcept nogil:
    return letter != 0 and strchr("0123456789+-.eE:| \t", letter) != NULL


cdef Text without_function_tags(Text label) noexcept nogil:
    cdef const char* at = label.start
    if at == label.end or at[0] == c'-' or at[0] == c'=':  # -LRB- is a label of its own
        return label
    while at < label.end and at[0] != c'-' and at[0] != c'=':
        at += 1
    return between(label.start, at)


cdef bint is_wrapper(Text label) noexcept nogil:
    return (
        label.start == label.end
        or equal(label, literal("ROOT")) or equal(label, literal("TOP")) or equal(label, literal("VROOT"))
    )


cdef Text attribute(Text tag, const char* name) noexcept nogil:
    cdef Text key = literal(name)
    cdef const char* value
    while tag.start < tag.end:
        if is_blank(tag.start[0]) and starts_with(between(tag.start + 1, tag.end), key):
            value = tag.start + 1 + (key.end - key.start)
            if value < tag.end and (value[0] == c'"' or value[0] == c"'"):
                return between(value + 1, find(between(value + 1, tag.end), value[0]))
        tag.start += 1
    return tag


cdef int take_position(Text* rest) noexcept nogil:
    cdef int number = -1
    while rest.start < rest.end and c'0' <= rest.start[0] <= c'9':
        number = min(max(number, 0) * 10 + (rest.start[0] - c'0'), 1 << 20)
        rest.start += 1
    rest.start += rest.start < rest.end
    return number


cdef class _Parser:
    cdef vector[Text] tokens, leaves
    cdef vector[Node] unclosed, nodes
    cdef size_t depth_limit

    cdef int close(self) except -1 nogil:
        cdef Node node = self.unclosed.back()
        self.unclosed.pop_back()
        node.end = self.leaves.size()
        if node.start < node.end:
            self.nodes.push_back(node)
        return 0

    cdef bint take_own_token(self, Text* rest) except -1 nogil:
        # Some parsers leave brackets in words as they are: `(PUNCT ()`. The sentence tells which is meant.
        if self.leaves.size() >= self.tokens.size():
            return False
        cdef Text token = self.tokens[self.leaves.size()]
        if not starts_with(rest[0], token):
            return False
        cdef Text after = between(rest.start + (token.end - token.start), rest.end)
        skip_blanks(&after)
        if after.start == after.end or after.start[0] != c')':
            return False
        self.leaves.push_back(token)
        rest.start = after.start
        return True

    cdef bint expects_backslash(self) noexcept nogil:
        return self.leaves.size() < self.tokens.size() and (self.tokens[self.leaves.size()].end - 1)[0] == c'\\'

    cdef int brackets(self, Text rest) except -1 nogil:
        cdef Text label, word
        while rest.start < rest.end:
            if rest.start[0] == c'(':
                if self.unclosed.size() >= self.depth_limit:
                    return TOO_DEEP
                rest.start += 1
                skip_blanks(&rest)
                label = take_label(&rest)
                self.unclosed.push_back(node_at(self.leaves.size(), 0, without_function_tags(label)))
                skip_blanks(&rest)
                if equal(label, literal("-NONE-")):
                    take_atom(&rest, False)
                elif label.start < label.end:
                    self.take_own_token(&rest)
            elif self.unclosed.empty():
                return MALFORMED
            elif rest.start[0] == c')':
                rest.start += 1
                self.close()
            else:
                word = take_atom(&rest, not self.expects_backslash())
                self.leaves.push_back(word)
            skip_blanks(&rest)
        return READ

    cdef int xml(self, Text rest) except -1 nogil:
        cdef Text tag, span, word
        cdef int first, last
        while rest.start < rest.end:
            if starts_with(rest, literal("</tree>")):
                if self.unclosed.empty():
                    return MALFORMED
                rest.start += 7
                self.close()
            elif starts_with(rest, literal("<tree ")):
                tag = between(rest.start, find(rest, c'>'))
                if tag.end == rest.end:
                    return MALFORMED
                rest.start = tag.end + 1
                if (tag.end - 1)[0] == c'/':
                    span = attribute(tag, "span=")
                    first = take_position(&span)
                    last = take_position(&span) if span.start < span.end else first
                    if not 0 <= first <= last:
                        return MALFORMED
                    self.nodes.push_back(node_at(first, last + 1, attribute(tag, "label=")))
                elif self.unclosed.size() >= self.depth_limit:
                    return TOO_DEEP
                else:
                    word = without_function_tags(attribute(tag, "label="))
                    self.unclosed.push_back(node_at(self.leaves.size(), 0, word))
            else:
                word = between(rest.start, rest.start + 1)
                while word.end < rest.end and not is_blank(word.end[0]):
                    tag = between(word.end, rest.end)
                    if word.end[0] == c'<' and (
                        starts_with(tag, literal("</tree>")) or starts_with(tag, literal("<tree "))
                    ):
                        break
                    word.end += 1
                rest.start = word.end
                self.leaves.push_back(word)
            skip_blanks(&rest)
        return READ

    cdef int parse(self, Text line, Text sentence) except -1 nogil:
        cdef Text token, rest = line
        cdef int status
        cdef size_t index
        self.tokens.clear()
        self.leaves.clear()
        self.unclosed.clear()
        self.nodes.clear()
        while next_token(&sentence, &token):
            self.tokens.push_back(token)
        if is_marked(line):
            return MALFORMED
        if not next_token(&rest, &token):
            return ABSENT
        line.start = token.start
        if starts_with(line, literal("No parse for")):  # BitPar
            return ABSENT
        if not next_token(&rest, &token) and line.start[0] != c'(':  # `null`, `None`, `SENTENCE_SKIPPED`
            return ABSENT
        token = line
        while token.start < token.end and not starts_with(token, literal("<tree ")):
            token.start = find(between(token.start + 1, token.end), c'<')
        status = self.xml(line) if token.start < token.end else self.brackets(without_scores(line))
        if status != READ:
            return status
        if not self.unclosed.empty():
            return MALFORMED
        if self.leaves.empty() or self.nodes.empty():
            return ABSENT
        if self.leaves.size() != self.tokens.size():
            return OTHER_WORDS
        for index in range(self.nodes.size()):
            if <size_t> self.nodes[index].end > self.tokens.size():
                return MALFORMED
        self.drop_wrappers()
        return READ

    cdef void drop_wrappers(self) noexcept nogil:
        # Parsers differ in what they put around the top node, and that must not change a feature.
        cdef Node below
        while self.nodes.size() > 1 and is_wrapper(self.nodes.back().label):
            below = self.nodes[self.nodes.size() - 2]
            if below.start != self.nodes.back().start or below.end != self.nodes.back().end:
                break
            self.nodes.pop_back()
        if is_wrapper(self.nodes.back().label):
            self.nodes[self.nodes.size() - 1].label = literal("ROOT")


def read_trees(bytes block, bytes text, size_t depth_limit):
    """The tree of each line of `text`, children before parents.

    Gives each line's status (0 read, 1 absent, 2 malformed, 3 other words, 4 too deep), line offsets, starts, ends,
    the labels' offsets and letters, and the leaves that are spelled otherwise than in `text` with their lines.
    """
    cdef Text rest = whole(block), sentences = whole(text), label
    cdef _Parser parser = _Parser()
    cdef vector[int32_t] statuses, lines, starts, ends, label_ends, differing
    cdef string labels, differences
    cdef size_t index
    cdef int status
    parser.depth_limit = depth_limit
    with nogil:
        lines.push_back(0)
        label_ends.push_back(0)
        while rest.start < rest.end:
            status = parser.parse(next_line(&rest), next_line(&sentences))
            if status == READ:
                for index in range(parser.nodes.size()):
                    starts.push_back(parser.nodes[index].start)
                    ends.push_back(parser.nodes[index].end)
                    label = parser.nodes[index].label
                    append_string(labels, label_ends, label if label.start < label.end else literal("X"))
                for index in range(parser.tokens.size()):
                    if not equal(parser.leaves[index], parser.tokens[index]):
                        note_difference(differences, parser.leaves[index], parser.tokens[index])
                        differing.push_back(statuses.size())
            statuses.push_back(status)
            lines.push_back(starts.size())
    return (
        packed(statuses), packed(lines), packed(starts), packed(ends), packed(label_ends), <bytes> labels,
        <bytes> differences, packed(differing),
    )


def join_indented(bytes block, Py_ssize_t depth):
    """Put bracketed trees on one line each and drop the blank lines. `depth` brackets are open before and after."""
    cdef Text rest = whole(block), line
    cdef string joined
    with nogil:
        while rest.start < rest.end:
            line = next_line(&rest)
            skip_blanks(&line)
            if line.start == line.end:
                continue
            while line.start < line.end:
                depth += (line.start[0] == c'(') - (line.start[0] == c')')
                joined.push_back(line.start[0])
                line.start += 1
            depth = max(depth, 0)
            joined.push_back(c' ' if depth else c'\n')
    return <bytes> joined, depth
