/* Receiving and sending, and the guard that they need on a memif.
 *
 * When a memif's peer leaves, the driver unmaps the rings on DPDK's interrupt thread, without
 * regard to a burst that is under way. It first clears the flag that every later burst tests, and
 * then unregisters the control socket's callback. We stand in for that call, and hold the thread
 * there until the bursts that began earlier have ended. So no worker ever waits. */
/* For RTLD_NEXT. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "shim.h"

#include <dlfcn.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include <rte_ethdev.h>
#include <rte_interrupts.h>

#define WAIT_US 50

/* For each port. */
static bool is_memif[RTE_MAX_ETHPORTS];

/* For each lcore, the bursts on a memif that are under way. Threads that are no lcore share the last. */
static struct __rte_cache_aligned {
	atomic_uint count;
} under_way[RTE_MAX_LCORE + 1];

void tl_bursts_prepare(uint16_t port, const char *driver)
{
	is_memif[port] = driver != NULL && strcmp(driver, "net_memif") == 0;
}

static atomic_uint *own_bursts(void)
{
	return &under_way[RTE_MIN(rte_lcore_id(), (unsigned)RTE_MAX_LCORE)].count;
}

static __rte_noinline uint16_t memif_burst(bool is_rx, uint16_t port, uint16_t queue,
					   struct rte_mbuf **mbufs, uint16_t count)
{
	atomic_uint *bursts = own_bursts();
	atomic_fetch_add(bursts, 1);
	uint16_t moved = is_rx ? rte_eth_rx_burst(port, queue, mbufs, count)
			       : rte_eth_tx_burst(port, queue, mbufs, count);
	atomic_fetch_sub(bursts, 1);
	return moved;
}

uint16_t tl_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	if (unlikely(is_memif[port]))
		return memif_burst(true, port, queue, mbufs, count);
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t tl_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	if (unlikely(is_memif[port]))
		return memif_burst(false, port, queue, mbufs, count);
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

/* The dynamic linker gives the drivers this one in place of the EAL's. */
int rte_intr_callback_unregister(const struct rte_intr_handle *handle, rte_intr_callback_fn callback,
				 void *argument)
{
	typeof(rte_intr_callback_unregister) *of_eal = dlsym(RTLD_NEXT, __func__);

	atomic_thread_fence(memory_order_seq_cst);
	for (size_t lcore = 0; lcore < RTE_DIM(under_way); lcore++)
		while (atomic_load(&under_way[lcore].count) != 0)
			usleep(WAIT_US);
	return of_eal(handle, callback, argument);
}
