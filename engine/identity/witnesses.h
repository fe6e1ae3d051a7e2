// Choosing witnesses on a backing, and hearing them again.
#pragma once

#include "engine/identity/probes.h"
#include "engine/identity/verdict.h"

namespace bcache {

// Takes witnesses where disks keep their UUIDs, and from data all over. They are sure only if the
// backing has been flushed and nothing writes to it. What cannot be read is left out.
std::vector<Witness> survey_witnesses(Runtime& runtime, BackingLink& link);

// Reads that cover the witnesses, in ascending order.
std::vector<Probe> plan_witness_probes(const std::vector<Witness>& witnesses, VolumeId volume);

// Adds what `probes` show to `testimony`, and returns the witnesses as they were found.
std::vector<Witness> hear_witnesses(std::vector<Witness> witnesses, VolumeId volume,
                                    std::span<const Probe> probes, Testimony& testimony);

}  // namespace bcache
