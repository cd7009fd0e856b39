# Scoring of sentence fragments for chart decoding, after Heafield et al. 2011, "Left language model state for
# syntactic machine translation". A fragment keeps only the first words whose probability can still change, and only
# the last words that a longer n-gram continues. Scores are log10. Nothing here allocates or writes to the model.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from rulesel_core.kernels.hashing cimport mix

cdef enum:
    LONGEST_CONTEXT = 5  # as in KenLM's default build, whose states then need no conversion
    WIDEST_KENLM_STATE = 31
    LOWEST_SCORE = -1000  # stands for -inf and NaN, which a correction could not take back


# KenLM's lm::ngram::State. The latest word comes first.
cdef struct RightState:
    uint32_t words[LONGEST_CONTEXT]
    float backoffs[LONGEST_CONTEXT]
    uint8_t length


cdef struct LeftState:
    uint32_t words[LONGEST_CONTEXT]
    float scores[LONGEST_CONTEXT]  # what each word has been charged so far
    uint8_t length
    uint8_t closed  # context on the left can cost the later words backoff weights, but nothing else


cdef struct ChartState:
    LeftState left
    RightState right


# KenLM's lm::FullScoreReturn.
cdef struct Answer:
    float score
    uint8_t ngram_length
    uint8_t independent_left
    uint64_t extend_left
    float rest


ctypedef Answer (*Query)(const void* model, const void* before, uint32_t word, void* after) noexcept nogil


cdef struct NgramModel:
    const void* kenlm
    Query query
    size_t state_width  # words in a state of this build of KenLM
    RightState sentence_start
    uint32_t end
    int order


cdef struct RuleScore:
    const NgramModel* model
    ChartState* state
    float score


cdef inline void narrow_state(const uint32_t* wide, size_t width, RightState* state) noexcept nogil:
    state.length = (<const uint8_t*>(wide + 2 * width))[0]
    memcpy(state.words, wide, 4 * state.length)
    memcpy(state.backoffs, wide + width, 4 * state.length)


cdef inline Answer ask_other_build(const NgramModel* model, RightState* state, uint32_t word) noexcept nogil:
    """A query to a KenLM that was compiled for another maximum order."""
    cdef uint32_t before[2 * WIDEST_KENLM_STATE + 1]
    cdef uint32_t after[2 * WIDEST_KENLM_STATE + 1]
    memcpy(before, state.words, 4 * state.length)
    memcpy(before + model.state_width, state.backoffs, 4 * state.length)
    (<uint8_t*>(before + 2 * model.state_width))[0] = state.length
    cdef Answer answer = model.query(model.kenlm, before, word, after)
    narrow_state(after, model.state_width, state)
    return answer


cdef inline float advance(RuleScore* rule, uint32_t word) noexcept nogil:
    """Append a word to both states, and give its score."""
    cdef LeftState* left = &rule.state.left
    cdef RightState before = rule.state.right
    cdef Answer answer
    if rule.model.state_width == LONGEST_CONTEXT:
        answer = rule.model.query(rule.model.kenlm, &before, word, &rule.state.right)
    else:
        answer = ask_other_build(rule.model, &rule.state.right, word)
    cdef float score = answer.score if answer.score > <float>LOWEST_SCORE else <float>LOWEST_SCORE
    if not left.closed:
        if answer.independent_left:
            left.closed = True
        else:
            left.words[left.length] = word
            left.scores[left.length] = score
            left.length += 1
            left.closed = rule.state.right.length != before.length + 1 or left.length == rule.model.order - 1
    return score


cdef inline void start_rule(RuleScore* rule, const NgramModel* model, ChartState* state) noexcept nogil:
    rule.model = model
    rule.state = state
    rule.score = 0
    state.left.length = state.right.length = 0
    state.left.closed = False


cdef inline void begin_sentence(RuleScore* rule) noexcept nogil:
    """Only straight after `start_rule`."""
    rule.state.right = rule.model.sentence_start
    rule.state.left.closed = True


cdef inline void terminal(RuleScore* rule, uint32_t word) noexcept nogil:
    """`word` must come from `LanguageModel.ids`, or be the model's `end`."""
    rule.score += advance(rule, word)


cdef inline void nonterminal(RuleScore* rule, const ChartState* child) noexcept nogil:
    """Append a finished fragment. Only the change to its score is charged."""
    cdef ChartState* state = rule.state
    cdef int at
    if state.right.length == 0:
        if state.left.closed:
            state.right = child.right
        else:
            state[0] = child[0]
        return
    for at in range(child.left.length):
        rule.score += advance(rule, child.left.words[at]) - child.left.scores[at]
        if state.right.length <= at + 1:  # the context no longer reaches outside the child
            state.right = child.right
            return
    if child.left.closed:
        for at in range(child.left.length, state.right.length):
            rule.score += state.right.backoffs[at]
        state.left.closed = True
        state.right = child.right


cdef inline float finish_rule(const RuleScore* rule) noexcept nogil:
    return rule.score


cdef inline uint64_t state_hash(const ChartState* state) noexcept nogil:
    cdef uint64_t hashed = state.left.length | state.left.closed << 8 | state.right.length << 16
    cdef int at
    for at in range(state.left.length):
        hashed = (hashed << 32 | hashed >> 32) * 0x9E3779B97F4A7C15ULL + state.left.words[at]
    for at in range(state.right.length):
        hashed = (hashed << 32 | hashed >> 32) * 0x9E3779B97F4A7C15ULL + state.right.words[at]
    return mix(hashed)


cdef inline bint same_state(const ChartState* one, const ChartState* other) noexcept nogil:
    """Whether any words on either side would change the two fragments' scores alike."""
    cdef int at
    if one.left.length != other.left.length or one.right.length != other.right.length:
        return False
    for at in range(one.left.length):
        if one.left.words[at] != other.left.words[at]:
            return False
    for at in range(one.right.length):
        if one.right.words[at] != other.right.words[at]:
            return False
    return one.left.closed == other.left.closed
