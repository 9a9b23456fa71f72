/* DPDK's hierarchical scheduler with PIE, as a peer for the benchmarks. */
#include "shim.h"

#include <rte_mbuf.h>
#include <rte_sched.h>

/* 100 Gbit/s at every level, so that only the processor limits it. */
static const uint64_t RATE = 12500000000;

struct rte_sched_port *tl_sched_create(uint32_t pipes, uint16_t queue_size, uint16_t target_ms)
{
	struct rte_sched_subport_profile_params subport_profile = {
		.tb_rate = RATE, .tb_size = 1000000, .tc_period = 10
	};
	struct rte_sched_pipe_params pipe_profile = {
		.tb_rate = RATE, .tb_size = 1000000, .tc_period = 40,
		.tc_ov_weight = 1, .wrr_weights = { 1, 1, 1, 1 }
	};
	struct rte_sched_cman_params pie = { .cman_mode = RTE_SCHED_CMAN_PIE };
	struct rte_sched_subport_params subport = {
		.n_pipes_per_subport_enabled = pipes, .pipe_profiles = &pipe_profile,
		.n_pipe_profiles = 1, .n_max_pipe_profiles = 1, .cman_params = &pie
	};
	struct rte_sched_port_params params = {
		.name = "peer", .rate = RATE, .mtu = 1522, .frame_overhead = 24,
		.n_subports_per_port = 1, .subport_profiles = &subport_profile,
		.n_subport_profiles = 1, .n_max_subport_profiles = 1, .n_pipes_per_subport = pipes
	};

	/* Only best effort is used, but PIE wants a queue in every class. */
	for (int class = 0; class < RTE_SCHED_TRAFFIC_CLASSES_PER_PIPE; class++) {
		uint16_t size = class == RTE_SCHED_TRAFFIC_CLASS_BE ? queue_size : 2;
		subport.qsize[class] = size;
		subport_profile.tc_rate[class] = pipe_profile.tc_rate[class] = RATE;
		pie.pie_params[class] = (struct rte_pie_params){ target_ms, 15, 150, size };
	}

	struct rte_sched_port *port = rte_sched_port_config(&params);
	int status = port ? rte_sched_subport_config(port, 0, &subport, 0) : -1;
	for (uint32_t pipe = 0; pipe < pipes && status == 0; pipe++)
		status = rte_sched_pipe_config(port, 0, pipe, 0);
	/* A failed configuration has already freed the port. */
	return status == 0 ? port : NULL;
}

void tl_sched_free(struct rte_sched_port *port)
{
	rte_sched_port_free(port);
}

/* The pipe comes from the low bits of the IPv4 destination, as in DPDK's own sample. */
uint32_t tl_sched_enqueue(struct rte_sched_port *port, uint32_t pipes, struct rte_mbuf **mbufs,
			  uint32_t count)
{
	for (uint32_t n = 0; n < count; n++) {
		const uint8_t *frame = rte_pktmbuf_mtod(mbufs[n], const uint8_t *);
		uint32_t host = mbufs[n]->data_len >= 34 ? frame[32] << 8 | frame[33] : 0;
		rte_sched_port_pkt_write(port, mbufs[n], 0, host & (pipes - 1),
					 RTE_SCHED_TRAFFIC_CLASS_BE, 0, RTE_COLOR_GREEN);
	}
	return rte_sched_port_enqueue(port, mbufs, count);
}

uint32_t tl_sched_dequeue(struct rte_sched_port *port, struct rte_mbuf **mbufs, uint32_t count)
{
	return rte_sched_port_dequeue(port, mbufs, count);
}
