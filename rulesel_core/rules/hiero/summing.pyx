"""Sums the shards' counts in one bucket of target sides. Each rule then leaves for the bucket of its source side as

    source, target, order, links, inverse links, count, pairs, target count, target pairs
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from rulesel_core.kernels.buffers cimport Buffer, Outbox, block_end, commit, put_bytes, put_number, reserve, take_number
from rulesel_core.kernels.hashing cimport hash_bytes, lowest_bit, prefetch, spread
from rulesel_core.kernels.key_table cimport KeyTable, close_table, find, key_of, key_size, next_value, open_table
from rulesel_core.kernels.lookups cimport LOOKUPS_AT_ONCE, Lookups, announce, fetch_entries, insert_announced
from rulesel_core.rules.keys cimport (
    MAX_SYMBOLS, RECORD_BYTES, field_size, hash_field, put_count, rounded_count, take_count, take_field, transpose,
    unpack_field,
)


cdef struct Total:
    uint64_t count
    uint64_t pairs


cdef struct RuleTotal:
    uint64_t count
    uint64_t pairs
    const Total* links  # the best variant for p(target | source)
    const Total* inverse_links


@cython.final
cdef class RuleSums:
    cdef KeyTable targets, variants, rules  # a variant is a rule with one set of links

    def __cinit__(self):
        open_table(&self.targets, sizeof(Total))
        open_table(&self.variants, sizeof(Total))
        open_table(&self.rules, sizeof(RuleTotal))

    def __dealloc__(self):
        close_table(&self.targets)
        close_table(&self.variants)
        close_table(&self.rules)

    def add_targets(self, const uint8_t[::1] block):
        cdef const uint8_t* at = &block[0]
        cdef const uint8_t* end = block_end(block)
        cdef const uint8_t* side
        cdef Lookups lookups
        cdef Total amounts[LOOKUPS_AT_ONCE]
        with nogil:
            while at < end:
                lookups.count = 0
                while at < end and lookups.count < LOOKUPS_AT_ONCE - 1:
                    side = take_field(&at)
                    at += 1
                    amounts[lookups.count].count = take_count(&at)
                    amounts[lookups.count].pairs = take_number(&at)
                    # As in Moses, c(target) ignores the order of the holes. The significance test does not.
                    if side[field_size(side)]:
                        amounts[lookups.count + 1] = Total(amounts[lookups.count].count, 0)
                        announce(&lookups, &self.targets, side, field_size(side) + 1)
                    announce(&lookups, &self.targets, side, field_size(side))
                add_amounts(&self.targets, &lookups, amounts)

    def add_rules(self, const uint8_t[::1] block):
        cdef const uint8_t* at = &block[0]
        cdef const uint8_t* end = block_end(block)
        cdef const uint8_t* key
        cdef Lookups lookups
        cdef Total amounts[LOOKUPS_AT_ONCE]
        cdef Total* amount
        with nogil:
            while at < end:
                lookups.count = 0
                while at < end and lookups.count < LOOKUPS_AT_ONCE:
                    prefetch(at + 1024)
                    key, amount = at, &amounts[lookups.count]
                    at += rule_size(key)
                    take_field(&at)
                    announce(&lookups, &self.variants, key, at - key)
                    amount.count = take_count(&at)
                    amount.pairs = take_number(&at)
                add_amounts(&self.variants, &lookups, amounts)

    def send(self, size_t buckets, uint64_t min_pairs):
        """Blocks by bucket, and the number of rules seen in two sentences or more."""
        cdef Outbox outbox = Outbox(buckets)
        cdef const RuleTotal* rule
        cdef const RuleTotal* batch[LOOKUPS_AT_ONCE]
        cdef const uint8_t* key
        cdef Lookups lookups
        cdef size_t repeated = 0
        cdef int index
        with nogil:
            self.join_variants()
            rule = <RuleTotal*>next_value(&self.rules, NULL)
            while rule != NULL:
                lookups.count = 0
                while rule != NULL and lookups.count < LOOKUPS_AT_ONCE:
                    repeated += rule.pairs >= 2
                    if rule.pairs >= min_pairs:
                        batch[lookups.count], key = rule, key_of(&self.rules, rule)
                        announce(&lookups, &self.targets, key + field_size(key), field_size(key + field_size(key)))
                    rule = <RuleTotal*>next_value(&self.rules, rule)
                fetch_entries(&lookups, &self.targets)
                for index in range(lookups.count):
                    key = key_of(&self.rules, batch[index])
                    self.put_rule(&outbox.buckets[spread(hash_field(key), buckets)], batch[index])
        return outbox.take(), repeated

    cdef int join_variants(self) except -1 nogil:
        cdef const Total* following = <Total*>next_value(&self.variants, NULL)
        cdef const Total* variant
        cdef const uint8_t* key
        cdef RuleTotal* rule
        cdef Lookups lookups
        cdef int index
        while following != NULL:
            variant, lookups.count = following, 0
            while following != NULL and lookups.count < LOOKUPS_AT_ONCE:
                key = key_of(&self.variants, following)
                announce(&lookups, &self.rules, key, rule_size(key))
                following = <Total*>next_value(&self.variants, following)
            fetch_entries(&lookups, &self.rules)
            for index in range(lookups.count):
                rule = <RuleTotal*>insert_announced(&self.rules, &lookups.items[index])
                rule.count += variant.count
                rule.pairs += variant.pairs
                if rule.links == NULL or self.beats(variant, rule.links, False):
                    rule.links = variant
                if rule.inverse_links == NULL or self.beats(variant, rule.inverse_links, True):
                    rule.inverse_links = variant
                variant = <Total*>next_value(&self.variants, variant)
        return 0

    cdef const uint8_t* links_of(self, const Total* variant) noexcept nogil:
        return key_of(&self.variants, variant) + rule_size(key_of(&self.variants, variant))

    cdef bint beats(self, const Total* variant, const Total* other, bint inverse) noexcept nogil:
        """The larger count wins. On a tie Moses takes the greater list, over positions, of linked positions."""
        if rounded_count(variant.count) != rounded_count(other.count):
            return variant.count > other.count
        cdef uint32_t ours[MAX_SYMBOLS]
        cdef uint32_t theirs[MAX_SYMBOLS]
        cdef int symbols = unpack_field(self.links_of(variant), ours), at, bit
        unpack_field(self.links_of(other), theirs)
        if not inverse:
            transpose(ours, symbols)
            transpose(theirs, symbols)
            symbols = MAX_SYMBOLS
        for at in range(symbols):
            if ours[at] != theirs[at]:
                bit = lowest_bit(ours[at] ^ theirs[at])
                return theirs[at] >> bit == 0 if ours[at] >> bit & 1 else ours[at] >> bit != 0
        return False

    cdef int put_rule(self, Buffer* bucket, const RuleTotal* rule) except -1 nogil:
        cdef const uint8_t* key = key_of(&self.rules, rule)
        cdef const uint8_t* target = key + field_size(key)
        cdef size_t size = field_size(target)
        cdef const Total* unordered = <Total*>find(&self.targets, hash_bytes(target, size), target, size)
        cdef const Total* ordered = unordered
        if target[size]:
            ordered = <Total*>find(&self.targets, hash_bytes(target, size + 1), target, size + 1)
        if ordered == NULL:
            with gil:
                raise RuntimeError("a rule arrived without the counts of its target side")
        cdef uint8_t* end = put_bytes(reserve(bucket, RECORD_BYTES), key, key_size(&self.rules, rule))
        end = put_bytes(end, self.links_of(rule.links), field_size(self.links_of(rule.links)))
        end = put_bytes(end, self.links_of(rule.inverse_links), field_size(self.links_of(rule.inverse_links)))
        end = put_number(put_count(end, rule.count), rule.pairs)
        commit(bucket, put_number(put_count(end, unordered.count), ordered.pairs))
        prefetch(end + 96)
        return 0


cdef int add_amounts(KeyTable* table, const Lookups* lookups, const Total* amounts) except -1 nogil:
    cdef Total* total
    cdef int index
    fetch_entries(lookups, table)
    for index in range(lookups.count):
        total = <Total*>insert_announced(table, &lookups.items[index])
        total.count += amounts[index].count
        total.pairs += amounts[index].pairs
    return 0


cdef inline size_t rule_size(const uint8_t* key) noexcept nogil:
    """Source side, target side and order."""
    return field_size(key) + field_size(key + field_size(key)) + 1
