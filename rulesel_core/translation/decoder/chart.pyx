"""Cube pruning (Chiang 2007, section 5.3.4) over the places of one sentence, then the glue rules."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcmp, memcpy
from libcpp cimport bool
from libcpp.algorithm cimport sort

from rulesel_core.kernels.hashing cimport first_bytes, mix, word_at
from rulesel_core.rules.parsing cimport cell_of
from rulesel_core.translation.decoder.junctions cimport append_fragment, append_word, start_sentence
from rulesel_core.translation.decoder.objective cimport LANGUAGE_MODEL, SparseValues, Stateful
from rulesel_core.translation.decoder.stateful cimport GLUE, UNKNOWN

cdef int32_t GLUE_SYMBOLS[2]
GLUE_SYMBOLS[:] = [~0, ~1]


cdef inline bool is_better(const RuleChoice& one, const RuleChoice& other) noexcept nogil:
    return one.priority > other.priority or (one.priority == other.priority and one.rule < other.rule)


cdef inline uint64_t ranked(float score, uint32_t number) noexcept nogil:
    """Lower for a higher score, with the number in its low half. One comparison without a branch orders two."""
    cdef uint32_t bits
    memcpy(&bits, &score, 4)
    return <uint64_t>(bits if bits >> 31 else bits ^ 0x7FFFFFFFU) << 32 | number


cdef inline void sift_up(uint64_t* heap, size_t at, uint64_t entry) noexcept nogil:
    while at and entry < heap[(at - 1) >> 1]:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = entry


cdef inline uint32_t pop_first(vector[uint64_t]& queue) noexcept nogil:
    cdef uint64_t* heap = queue.data()
    cdef size_t last = queue.size() - 1, at = 0, child = 1
    cdef uint32_t first = <uint32_t>heap[0]
    while child < last:
        child += heap[child + 1] < heap[child]
        heap[at], at = heap[child], child
        child = 2 * at + 1
    sift_up(heap, at, heap[last])
    queue.pop_back()
    return first


@cython.final
cdef class Chart:
    """For one thread. `weights` go with `objective.names`, and `rule_scores` with the rows of its rules' values."""

    def __cinit__(
        self, Objective objective not None, const double[::1] weights not None, const double[::1] rule_scores not None,
        int pop_limit, double beam, bint keeps_all_edges,
    ):
        self.objective, self.parse, self.index = objective, objective.parse, objective.parse.index
        if len(weights) != len(objective.names) or len(rule_scores) != <int64_t>self.index.labels.size() - GLUE:
            raise ValueError("the weights do not fit the features")
        if pop_limit < 1 or not beam >= 0:
            raise ValueError("limits out of range")
        self.weights, self.rule_scores, self.model_weight = weights, rule_scores, weights[LANGUAGE_MODEL] * LN_10
        self.pop_limit, self.beam, self.keeps_all_edges = pop_limit, beam, keeps_all_edges
        cdef size_t holes = max(2, self.index.most_holes)
        self.fillers.resize(holes)
        self.bounds.resize(2 * holes)
        self.hole_states.resize(holes)
        self.own_hole_states.resize(holes)

    cdef int fill(self, int sentence) except -1 nogil:
        """Afterwards the last hypothesis stands for all translations of the sentence."""
        cdef int span = self.index.max_span, start, end
        cdef Hypothesis empty
        self.sentence, self.words = sentence, self.parse.words.data() + self.parse.starts[sentence]
        self.length = self.parse.starts[sentence + 1] - self.parse.starts[sentence]
        self.stacks.assign(<size_t>self.length * span * (self.index.label_count + 2), Stack(0, 0))
        self.scratch.assign(self.objective.scratch_size, 0)
        self.edges.clear()
        self.tails.clear()

        start_sentence(&self.junctions, self.objective.model, &empty.context)
        empty.score, empty.label, empty.first_edge = 0, 0, -1
        self.hypotheses.assign(1, empty)
        self.states.assign(self.objective.state_size, 0)
        self.members.assign(1, 0)
        self.beginnings.assign(1, Stack(0, 1))
        for end in range(1, self.length + 1):
            for start in range(end - 1, max(end - span, 0) - 1, -1):
                self.fill_cell(start, end)
            self.glue(end)
        return 0

    cdef int fill_cell(self, int start, int end) except -1 nogil:
        cdef int labels = self.index.label_count, offset = self.parse.starts[self.sentence], label, at
        cdef const int32_t* places = &self.parse.first_place[cell_of(offset + start, offset + end, self.index.max_span)]
        cdef Stack* stacks = &self.stacks[cell_of(start, end, self.index.max_span) * (labels + 2)]
        cdef Stack* stack
        if places[0] == places[1] and end - start > 1:
            return 0
        self.open_cell(start, end)
        for at in range(places[0], places[1]):
            self.add_place(at)
        self.pop_best(self.pop_limit)
        if end - start == 1 and self.hypotheses.size() == self.first_hypothesis:
            self.open_cell(start, end)
            if places[0] == places[1] or labels == 1:
                for label in self.index.unknown_labels:
                    self.add_builtin(UNKNOWN, label, 0)
            if self.cubes.empty():  # the parse does not expect this word in any hole
                self.add_builtin(UNKNOWN, labels, 0)
            self.pop_best(self.cubes.size())
        cdef Stack* every = &stacks[labels + 1]
        self.close_cell(every)
        for at in range(every.first, every.first + every.size):
            stacks[self.hypotheses[self.members[at]].label].size += 1
        at = self.members.size()
        for label in range(labels + 1):
            stacks[label].first, at, stacks[label].size = at, at + stacks[label].size, 0
        self.members.resize(at)
        for at in range(every.first, every.first + every.size):
            stack = &stacks[self.hypotheses[self.members[at]].label]
            self.members[stack.first + stack.size] = self.members[at]
            stack.size += 1
        return 0

    cdef int glue(self, int end) except -1 nogil:
        cdef int span = self.index.max_span, split
        cdef Stack last
        self.open_cell(0, end)
        self.is_goal = end == self.length
        for split in range(max(end - span, 0), end):
            last = self.stacks[(cell_of(split, end, span) + 1) * (self.index.label_count + 2) - 1]
            if last.size:
                self.cube_stacks.push_back(self.beginnings[split])
                self.cube_stacks.push_back(last)
                self.add_builtin(GLUE, 0, split)
        self.pop_best(self.pop_limit)
        self.close_cell(&last)
        self.beginnings.push_back(last)
        return 0

    cdef void open_cell(self, int start, int end) noexcept nogil:
        self.start, self.end, self.is_goal, self.first_hypothesis = start, end, False, self.hypotheses.size()
        self.cubes.clear()
        self.choices.clear()
        self.cube_stacks.clear()
        self.item_count = self.rank_count = 0
        self.queue.clear()
        self.hashes.clear()
        self.slots.clear()

    cdef int add_place(self, int32_t number) except -1 nogil:
        """Make a cube of the place's rules and the hypotheses in its holes, and push its best corner."""
        cdef const Place* place = &self.parse.places[number]
        cdef int first_hole = self.index.hole_offsets[place.side], hole
        cdef int holes = self.index.hole_offsets[place.side + 1] - first_hole
        cdef const uint8_t* bounds = self.parse.bounds.data() + place.holes
        cdef size_t stacks = self.cube_stacks.size(), first = self.choices.size(), best = first, cell, feature
        cdef int32_t first_rule = self.index.rule_offsets[place.side], rule
        cdef int64_t application, at
        cdef const SparseValues* sparse
        cdef double score
        cdef Stack stack
        for hole in range(holes):
            cell = cell_of(bounds[2 * hole], bounds[2 * hole + 1], self.index.max_span)
            stack = self.stacks[cell * (self.index.label_count + 2) + self.index.hole_labels[first_hole + hole]]
            if stack.size == 0:
                self.cube_stacks.resize(stacks)
                return 0
            self.cube_stacks.push_back(stack)
        for rule in range(first_rule, self.index.rule_offsets[place.side + 1]):
            application = place.first_application + rule - first_rule
            if self.objective.forbidden != NULL and self.objective.forbidden[application]:
                continue
            score = self.rule_scores[rule - GLUE]
            for feature in range(self.objective.dense.size()):
                score += self.weights[self.objective.dense[feature].name] * self.objective.dense[feature].values[application]
            for feature in range(self.objective.sparse.size()):
                sparse = &self.objective.sparse[feature]
                for at in range(sparse.offsets[application], sparse.offsets[application + 1]):
                    score += self.weights[sparse.first_name + sparse.ids[at]] * sparse.values[at]
            self.choices.push_back(RuleChoice(score + self.model_weight * self.objective.estimates[rule], score, rule))
            if self.choices.back().priority > self.choices[best].priority:
                best = self.choices.size() - 1
        if self.choices.size() > first:
            self.choices[first], self.choices[best] = self.choices[best], self.choices[first]
            self.cubes.push_back(Cube(number, 0, first, self.choices.size() - first, stacks, holes, 0, False))
            self.push(self.cubes.size() - 1, -1, 0)
        return 0

    cdef int add_builtin(self, int32_t rule, int32_t label, int split) except -1 nogil:
        """The stacks of a glue rule's holes are the last two of `cube_stacks`."""
        cdef int holes = 2 if rule == GLUE else 0
        self.cubes.push_back(Cube(-1, label, self.choices.size(), 1, self.cube_stacks.size() - holes, holes, split, True))
        self.choices.push_back(RuleChoice(0, self.rule_scores[rule - GLUE], rule))
        return self.push(self.cubes.size() - 1, -1, 0)

    cdef int push(self, int32_t number, int32_t earlier, int axis) except -1 nogil:
        """Score the point one step along `axis` from the ranks at `earlier`, or the corner if that is -1."""
        cdef const Cube* cube = &self.cubes[number]
        cdef size_t at = self.rank_count, item_number = self.item_count, state_size = self.objective.state_size
        cdef int hole, symbol
        cdef int32_t* fillers = self.fillers.data()
        cdef double holes_score = 0
        cdef Edge edge
        self.item_count, self.rank_count = item_number + 1, at + cube.holes + 1
        if self.rank_count > self.ranks.size() or self.item_count > self.items.size():
            if self.rank_count >> 29:
                raise MemoryError()
            self.ranks.resize(max(self.ranks.size(), 2 * self.rank_count))
            self.items.resize(max(self.items.size(), 2 * self.item_count))
            self.item_states.resize(self.items.size() * state_size)
        cdef Item* item = &self.items[item_number]
        for hole in range(cube.holes + 1):
            self.ranks[at + hole] = 0 if earlier < 0 else self.ranks[earlier + hole] + (hole == axis)
        cdef const RuleChoice* choice = &self.choices[cube.choices + self.ranks[at]]
        for hole in range(cube.holes):
            fillers[hole] = self.members[self.cube_stacks[cube.stacks + hole].first + self.ranks[at + 1 + hole]]
            holes_score += self.hypotheses[fillers[hole]].score

        cdef Junctions* model = &self.junctions
        cdef Context context = Context(0, 0)
        cdef float cost = 0
        if choice.rule >= 0:
            for hole in range(self.index.symbol_offsets[choice.rule], self.index.symbol_offsets[choice.rule + 1]):
                symbol = self.index.symbols[hole]
                if symbol >= 0:
                    append_word(model, &context, self.objective.model_words[symbol], &cost)
                else:
                    append_fragment(model, &context, self.hypotheses[fillers[~symbol]].context, &cost)
        elif choice.rule == UNKNOWN:
            append_word(model, &context, self.objective.model_words[self.words[self.start]], &cost)
        else:
            context = self.hypotheses[fillers[0]].context
            append_fragment(model, &context, self.hypotheses[fillers[1]].context, &cost)
            if self.is_goal:
                append_word(model, &context, self.objective.model.end, &cost)
        item.context, item.language_model = context, cost
        item.own_score = choice.score + self.model_weight * item.language_model
        item.cube, item.ranks, item.axis, item.allowed = number, at, axis, True
        if not self.objective.stateful.empty():
            edge = Edge(0, 0, choice.rule, cube.place, 0, 0, self.start, self.end, cube.holes, cube.split)
            item.allowed = self.apply_stateful(
                &edge, fillers, self.item_states.data() + item_number * state_size, &item.own_score, NULL
            )
        item.score = item.own_score + holes_score
        if item.score != item.score:  # the n-best lists can be sorted only without NaN
            item.score = -INFINITY
        self.queue.push_back(0)
        sift_up(self.queue.data(), self.queue.size() - 1, ranked(item.score, item_number))
        return 0

    cdef int pop_best(self, int limit) except -1 nogil:
        cdef double best = -INFINITY
        cdef int32_t item, number, ranks
        cdef int axis, size, pops = 0
        cdef Cube* cube
        self.slots.assign(1024, 0)
        while not self.queue.empty():
            item = pop_first(self.queue)
            if self.items[item].score < best - self.beam:
                break
            if self.items[item].allowed:
                best = max(best, self.items[item].score)
                self.keep(item)
            pops += 1
            if pops == limit:
                break
            number, ranks = self.items[item].cube, self.items[item].ranks
            cube = &self.cubes[number]
            if not cube.is_sorted:
                cube.is_sorted = True
                sort(self.choices.begin() + cube.choices + 1, self.choices.begin() + cube.choices + cube.choice_count, is_better)
            # Never stepping back to an earlier axis reaches each point in one way, so none need be remembered.
            for axis in range(self.items[item].axis, cube.holes + 1):
                size = self.cube_stacks[cube.stacks + axis - 1].size if axis else cube.choice_count
                if self.ranks[ranks + axis] + 1 < size:
                    self.push(number, ranks, axis)
        return 0

    cdef int32_t* slot_of(self, uint64_t hashed, int32_t label, int32_t item) noexcept nogil:
        """That of the hypothesis with which the item recombines, or a free one. Without an item, a free one."""
        cdef size_t last = self.slots.size() - 1, at = hashed & last, size = self.objective.state_size, feature
        cdef const Stateful* one
        cdef int32_t known
        while self.slots[at]:
            known = self.slots[at]
            if self.is_goal:
                break
            if (
                item >= 0
                and self.hashes[known - self.first_hypothesis] == hashed
                and self.hypotheses[known].label == label
                and self.hypotheses[known].context.left == self.items[item].context.left
                and self.hypotheses[known].context.right == self.items[item].context.right
            ):
                for feature in range(self.objective.stateful.size()):
                    one = &self.objective.stateful[feature]
                    if one.compared_size and memcmp(
                        &self.states[known * size + one.state], &self.item_states[item * size + one.state],
                        one.compared_size,
                    ):
                        break
                else:
                    break
            at = (at + 1) & last
        return &self.slots[at]

    cdef int keep(self, int32_t number) except -1 nogil:
        """Make a hypothesis of the item, or a further edge of an equal one."""
        cdef const Item* item = &self.items[number]
        cdef const Cube* cube = &self.cubes[item.cube]
        cdef const int32_t* ranks = &self.ranks[item.ranks]
        cdef int32_t rule = self.choices[cube.choices + ranks[0]].rule
        cdef int32_t label = self.index.labels[rule] if rule >= 0 else cube.label
        cdef size_t size = self.objective.state_size, feature, at
        cdef const uint8_t* state = self.item_states.data() + number * size
        cdef const Stateful* one
        cdef uint64_t hashed = (<uint64_t>item.context.left << 32 | item.context.right) + (<uint64_t>label << 52)
        cdef Hypothesis fresh
        cdef int hole
        for feature in range(self.objective.stateful.size()):
            one = &self.objective.stateful[feature]
            for at in range(0, one.compared_size, 8):
                hashed = mix(hashed) + (word_at(state + one.state + at) & first_bytes(min(one.compared_size - at, <size_t>8)))
        hashed = 0 if self.is_goal else mix(hashed)

        cdef int32_t* slot = self.slot_of(hashed, label, number)
        cdef bint is_best = slot[0] == 0 or item.score > self.hypotheses[slot[0]].score
        if not is_best and not self.keeps_all_edges:
            return 0
        if slot[0] == 0:
            slot[0] = self.hypotheses.size()
            fresh.context, fresh.label, fresh.first_edge = item.context, label, -1
            self.hypotheses.push_back(fresh)
            self.hashes.push_back(hashed)
            self.states.resize(self.states.size() + size)
        cdef Hypothesis* hypothesis = &self.hypotheses[slot[0]]
        if is_best:
            hypothesis.score = item.score
            if size:
                memcpy(&self.states[slot[0] * size], state, size)
        if self.tails.size() >> 30 or self.edges.size() >> 29:
            raise MemoryError()
        self.edges.push_back(
            Edge(
                item.own_score, item.language_model, rule, cube.place, self.tails.size(), hypothesis.first_edge,
                self.start, self.end, cube.holes, cube.split,
            )
        )
        hypothesis.first_edge = self.edges.size() - 1
        for hole in range(cube.holes):
            self.tails.push_back(self.members[self.cube_stacks[cube.stacks + hole].first + ranks[1 + hole]])
        if 2 * self.hashes.size() > self.slots.size():
            self.slots.assign(4 * self.slots.size(), 0)
            for at in range(self.hashes.size()):
                self.slot_of(self.hashes[at], 0, -1)[0] = self.first_hypothesis + at
        return 0

    cdef int close_cell(self, Stack* every) except -1 nogil:
        cdef size_t at
        every[0] = Stack(self.members.size(), self.hypotheses.size() - self.first_hypothesis)
        self.queue.clear()
        for at in range(self.first_hypothesis, self.hypotheses.size()):
            self.queue.push_back(ranked(self.hypotheses[at].score, at))
        sort(self.queue.begin(), self.queue.end())
        for at in range(self.queue.size()):
            self.members.push_back(<uint32_t>self.queue[at])
        return 0

    cdef void describe(self, const Edge* edge, Application* application) noexcept nogil:
        """All but the holes' bounds and states."""
        cdef const Place* place
        application.sentence, application.start, application.end = self.sentence, edge.start, edge.end
        application.rule, application.hole_count, application.place, application.index = edge.rule, edge.holes, -1, -1
        if edge.rule == GLUE:
            application.symbols, application.symbol_count = GLUE_SYMBOLS, 2
        elif edge.rule == UNKNOWN:
            application.symbols, application.symbol_count = self.words + edge.start, 1
        else:
            place = &self.parse.places[edge.place]
            application.place = place.number
            application.index = place.first_application + edge.rule - self.index.rule_offsets[place.side]
            application.symbols = self.index.symbols.data() + self.index.symbol_offsets[edge.rule]
            application.symbol_count = self.index.symbol_offsets[edge.rule + 1] - self.index.symbol_offsets[edge.rule]

    cdef bint apply_stateful(
        self, const Edge* edge, const int32_t* fillers, uint8_t* state, double* score, double* values
    ) noexcept nogil:
        cdef Application application
        cdef int32_t* bounds = self.bounds.data()
        cdef int at
        self.describe(edge, &application)
        if edge.rule == GLUE:
            bounds[0], bounds[1], bounds[2], bounds[3] = 0, edge.split, edge.split, edge.end
        else:
            for at in range(2 * edge.holes):
                bounds[at] = self.parse.bounds[self.parse.places[edge.place].holes + at]
        for at in range(edge.holes):
            self.hole_states[at] = self.states.data() + fillers[at] * self.objective.state_size
        application.holes, application.hole_states = bounds, self.own_hole_states.data()
        return self.objective.apply(
            &application, self.hole_states.data(), state, self.scratch.data(), &self.weights[0], score, values
        )
