/* Colours packets with DPDK's rte_meter, as a reference for ours.
 *
 * Usage: rte_meter CIR CBS PIR PBS_OR_EBS, in tokens. With a PIR of 0 it has a single rate.
 * Each line of the input has a packet's time in nanoseconds, and its tokens. */

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <rte_meter.h>

/* This replaces the EAL's clock. It counts picoseconds, so that rte_meter rounds no period. */
uint64_t rte_get_tsc_hz(void) { return 1000000000000; }
#define CYCLES_PER_NANO 1000

int main(int argc, char **argv)
{
    if (argc != 5)
        return 2;
    uint64_t cir = atoll(argv[1]), cbs = atoll(argv[2]), pir = atoll(argv[3]), other = atoll(argv[4]);

    struct rte_meter_srtcm_params single_params = { .cir = cir, .cbs = cbs, .ebs = other };
    struct rte_meter_srtcm_profile single_profile;
    struct rte_meter_srtcm single;
    struct rte_meter_trtcm_params two_params = { .cir = cir, .cbs = cbs, .pir = pir, .pbs = other };
    struct rte_meter_trtcm_profile two_profile;
    struct rte_meter_trtcm two;
    int failed = pir ? rte_meter_trtcm_profile_config(&two_profile, &two_params) ||
                           rte_meter_trtcm_config(&two, &two_profile)
                     : rte_meter_srtcm_profile_config(&single_profile, &single_params) ||
                           rte_meter_srtcm_config(&single, &single_profile);
    if (failed)
        return 1;
    /* Their clocks start with the first packet, as a replay's does. */
    single.time = two.time_tc = two.time_tp = 0;

    const char *names[] = { [RTE_COLOR_GREEN] = "green", [RTE_COLOR_YELLOW] = "yellow", [RTE_COLOR_RED] = "red" };
    uint64_t nanos;
    uint32_t tokens;
    while (scanf("%" SCNu64 " %" SCNu32, &nanos, &tokens) == 2) {
        uint64_t time = nanos * CYCLES_PER_NANO;
        puts(names[pir ? rte_meter_trtcm_color_blind_check(&two, &two_profile, time, tokens)
                       : rte_meter_srtcm_color_blind_check(&single, &single_profile, time, tokens)]);
    }
    return 0;
}
