# The language model as the search sees it. A sentence's hypotheses share few distinct beginnings and ends, so each
# gets a number, and what it costs to join two of them is remembered. Scores are log10.

from libc.stdint cimport int32_t, uint32_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.translation.language_model.chart cimport (
    ChartState, NgramModel, RuleScore, begin_sentence, nonterminal, same_state, start_rule, state_hash, terminal,
)

cdef enum:
    JUNCTION_BITS = 14  # so that they stay in a core's own cache
    CLOSED = 1  # in the number of a left state
    UNCHANGED = -1
    NO_LENGTH = 255


cdef struct Context:  # equal in two hypotheses if any words around them would change their scores alike
    int32_t left, right


cdef struct Junction:
    uint64_t key
    float score
    Context after  # where UNCHANGED, the left state stays, and the right one is that of the appended fragment


cdef cppclass Junctions:
    const NgramModel* model
    vector[ChartState] halves  # each with only a left or only a right state
    vector[int32_t] slots  # the halves by hash, counted from 1
    vector[Junction] known  # a newcomer replaces what was in its slot


cdef inline int32_t* slot_of_half(Junctions* self, const ChartState* half) noexcept nogil:
    cdef size_t last = self.slots.size() - 1, at = state_hash(half) & last
    while self.slots[at] and not same_state(&self.halves[self.slots[at] - 1], half):
        at = (at + 1) & last
    return &self.slots[at]


cdef inline int32_t number_of(Junctions* self, ChartState half, bint is_left) except -1 nogil:
    cdef size_t at
    if is_left:
        half.right.length = 0
    else:
        half.left.length = half.left.closed = 0
    if 2 * self.halves.size() >= self.slots.size():
        self.slots.assign(4 * self.slots.size(), 0)
        for at in range(self.halves.size()):
            slot_of_half(self, &self.halves[at])[0] = at + 1
    cdef int32_t* slot = slot_of_half(self, &half)
    if slot[0] == 0:
        self.halves.push_back(half)
        slot[0] = self.halves.size()
    return 2 * (slot[0] - 1) + half.left.closed


cdef inline int start_sentence(Junctions* self, const NgramModel* model, Context* beginning) except -1 nogil:
    """Forget the last sentence. `Context(0, 0)` is that of no words."""
    cdef ChartState state
    cdef RuleScore scoring
    self.model = model
    self.halves.clear()
    self.slots.assign(1 << 13, 0)
    self.known.assign(1 << JUNCTION_BITS, Junction(0, 0, Context(0, 0)))
    start_rule(&scoring, model, &state)
    number_of(self, state, True)
    begin_sentence(&scoring)
    beginning.left = number_of(self, state, True)
    beginning.right = number_of(self, state, False)
    return 0


cdef inline int work_out(Junctions* self, Context before, uint32_t next, bint is_word, Junction* junction) except -1 nogil:
    cdef ChartState state, fragment
    cdef RuleScore scoring
    start_rule(&scoring, self.model, &state)
    state.left, state.right = self.halves[before.left >> 1].left, self.halves[before.right >> 1].right
    if is_word:
        terminal(&scoring, next)
    else:
        fragment.left, fragment.right.length = self.halves[next >> 1].left, NO_LENGTH
        nonterminal(&scoring, &fragment)
    junction.score, junction.after = scoring.score, Context(UNCHANGED, UNCHANGED)
    if not before.left & CLOSED:
        junction.after.left = number_of(self, state, True)
    if state.right.length != NO_LENGTH:
        junction.after.right = number_of(self, state, False)
    return 0


cdef inline int append(
    Junctions* self, Context* context, uint32_t next, bint is_word, int32_t right, float* score
) except -1 nogil:
    """Append a word, or a fragment with the left state `next` and the right state `right`, and add what that costs."""
    # A closed left state plays no part, and an open one has the same words as the right state.
    cdef uint64_t first = context.right + 1 if context.left & CLOSED else context.left
    cdef uint64_t key = (2 * first + 2 + is_word) << 32 | next
    cdef Junction* junction = &self.known[key * 0x9E3779B97F4A7C15ULL >> 64 - JUNCTION_BITS]
    if junction.key != key:
        work_out(self, context[0], next, is_word, junction)
        junction.key = key
    context.left = context.left if junction.after.left == UNCHANGED else junction.after.left
    context.right = right if junction.after.right == UNCHANGED else junction.after.right
    score[0] += junction.score
    return 0


cdef inline int append_word(Junctions* self, Context* context, uint32_t word, float* score) except -1 nogil:
    return append(self, context, word, True, 0, score)


cdef inline int append_fragment(Junctions* self, Context* context, Context fragment, float* score) except -1 nogil:
    if context.left == 0:
        context[0] = fragment
        return 0
    return append(self, context, fragment.left, False, fragment.right, score)
