#include "shim.h"

#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>

#include <rte_cycles.h>
#include <rte_eal.h>
#include <rte_ethdev.h>
#include <rte_log.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

/* The AF_XDP driver's libraries print a dozen alarming lines on every good start.
 * The driver reports real failures itself. */
static void silence(const char *library, const char *set_print)
{
	void *handle = dlopen(library, RTLD_LAZY | RTLD_NOLOAD);
	void *(*set)(void *) = handle ? (void *(*)(void *))dlsym(handle, set_print) : NULL;
	if (set)
		set(NULL);
}

int tl_eal_init(int argc, char **argv)
{
	/* Standard output is for results, and syslog is not ours to fill. */
	rte_openlog_stream(stderr);
	if (rte_eal_init(argc, argv) < 0)
		return -(rte_errno ? rte_errno : EINVAL);
	silence("libbpf.so.1", "libbpf_set_print");
	silence("libxdp.so.1", "libxdp_set_print");
	return 0;
}

int tl_errno(void)
{
	return rte_errno;
}

uint64_t tl_tsc(void)
{
	return rte_rdtsc();
}

/* Without huge pages DPDK keeps each buffer within one 4 kB page, which nearly doubles
 * the pool. No device does DMA to this memory, so we pack the buffers into one mapping
 * and let the kernel back it with transparent huge pages. */
static int populate_anonymous(struct rte_mempool *pool)
{
	const size_t huge = 2 << 20;
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	size_t size = RTE_ALIGN_CEIL(object * (pool->size + 1), huge);
	char *map = mmap(NULL, size + huge, PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (map == MAP_FAILED)
		return -errno;
	char *start = RTE_PTR_ALIGN_CEIL(map, huge);
	madvise(start, size, MADV_HUGEPAGE);
	int added = rte_mempool_populate_iova(pool, start, RTE_BAD_IOVA, size, NULL, NULL);
	if (added < 0)
		munmap(map, size + huge);
	return added < 0 ? added : 0;
}

int tl_pool_create(const char *name, uint32_t count, uint16_t room, int socket,
		   struct rte_mempool **out)
{
	unsigned cache = RTE_MIN((unsigned)TL_POOL_CACHE, count / 2);
	if (rte_eal_has_hugepages()) {
		*out = rte_pktmbuf_pool_create(name, count, cache, 0, room, socket);
		return *out ? 0 : -rte_errno;
	}

	struct rte_pktmbuf_pool_private private = { .mbuf_data_room_size = room };
	struct rte_mempool *pool = rte_mempool_create_empty(
		name, count, sizeof(struct rte_mbuf) + room, cache, sizeof(private),
		SOCKET_ID_ANY, RTE_MEMPOOL_F_NO_IOVA_CONTIG);
	if (!pool)
		return -rte_errno;
	int status = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (status == 0) {
		rte_pktmbuf_pool_init(pool, &private);
		status = populate_anonymous(pool);
	}
	if (status < 0) {
		rte_mempool_free(pool);
		return status;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	*out = pool;
	return 0;
}

/* Before 24.07, the AF_XDP driver takes the pool to have no gaps, and so leaves its last
 * buffers out of the memory that it gives the kernel. This takes those out of use for good,
 * and returns their number. */
uint32_t tl_pool_fit_to_xdp(struct rte_mempool *pool)
{
	size_t object = pool->header_size + pool->elt_size + pool->trailer_size;
	uintptr_t first = (uintptr_t)STAILQ_FIRST(&pool->mem_list)->addr;
	uint32_t retired = 0;

	/* The free ring is first in, first out, so this meets each buffer once. */
	for (uint32_t left = pool->populated_size; left > 0; left--) {
		void *buffer;
		if (rte_mempool_generic_get(pool, &buffer, 1, NULL) != 0)
			break;
		if ((uintptr_t)buffer - first + pool->elt_size <= object * pool->populated_size)
			rte_mempool_generic_put(pool, &buffer, 1, NULL);
		else
			retired++;
	}
	return retired;
}

struct rte_mbuf *tl_mbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

static __rte_noinline void free_chain(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

/* An AQM may drop every other packet, so the usual buffer goes straight to its pool. */
void tl_mbuf_free(struct rte_mbuf *mbuf)
{
	if (likely(mbuf->nb_segs == 1 && RTE_MBUF_DIRECT(mbuf) && rte_mbuf_refcnt_read(mbuf) == 1))
		rte_mbuf_raw_free(mbuf);
	else
		free_chain(mbuf);
}

int tl_port_find(const char *name, uint16_t *port)
{
	return rte_eth_dev_get_port_by_name(name, port);
}

int tl_port_socket(uint16_t port)
{
	return rte_eth_dev_socket_id(port);
}

uint32_t tl_port_top_speed(uint16_t port)
{
	static const uint32_t speeds[] = { 400000, 200000, 100000, 56000, 50000, 40000, 25000,
					   20000, 10000, 5000, 2500, 1000, 100, 10 };
	struct rte_eth_dev_info info;
	if (rte_eth_dev_info_get(port, &info) != 0)
		return 0;
	for (size_t i = 0; i < RTE_DIM(speeds); i++)
		if (info.speed_capa & rte_eth_speed_bitflag(speeds[i], RTE_ETH_LINK_FULL_DUPLEX))
			return speeds[i];
	return 0;
}

int tl_port_start(uint16_t port, struct rte_mempool *pool, const struct tl_port_options *options,
		  const char **step)
{
	uint16_t mtu = options->mtu, rx = options->rx_ring, tx = options->tx_ring;
	struct rte_eth_conf conf = { .rxmode.mtu = mtu };
	struct rte_eth_dev_info info;
	struct rte_eth_fc_conf pause;
	bool physical = options->physical;
	/* The pool is on the NIC's node, unless that has no memory for rings either. */
	int socket = pool->socket_id;
	int status;

	*step = "read the device's abilities";
	if ((status = rte_eth_dev_info_get(port, &info)) != 0)
		return status;
	/* A NIC may allow for only one VLAN tag beyond its MTU, and we promise three. */
	if (physical)
		conf.rxmode.mtu = RTE_MAX(mtu, RTE_MIN(mtu + 8, info.max_mtu));
	/* No other offload is asked for: frames stay whole, and drivers keep their vector paths. */
	if (options->one_pool)
		conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
	*step = "spread flows over that many receive queues (list fewer `rx_cores`)";
	if (options->rx_queues > info.max_rx_queues)
		return -ENOTSUP;
	if (options->rx_queues > 1) {
		uint64_t flows = RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP;
		conf.rx_adv_conf.rss_conf.rss_hf = flows & info.flow_type_rss_offloads;
		if (conf.rx_adv_conf.rss_conf.rss_hf)
			conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		else if (physical)
			return -ENOTSUP;
	}

	*step = "send from that many workers (list fewer `cores` under [subscribers])";
	if (options->tx_queues > info.max_tx_queues)
		return -ENOTSUP;

	*step = "configure the device";
	if ((status = rte_eth_dev_configure(port, options->rx_queues, options->tx_queues, &conf)) != 0)
		return status;
	/* mlx5 before 24.11 ignores the MTU of the configuration. */
	*step = "set the MTU";
	status = physical ? rte_eth_dev_set_mtu(port, conf.rxmode.mtu) : 0;
	if (status != 0 && status != -ENOTSUP && mtu > RTE_ETHER_MTU)
		return status;
	*step = "size the rings";
	if ((status = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx, &tx)) != 0)
		return status;
	*step = "set up the receive queue";
	for (uint16_t queue = 0; queue < options->rx_queues; queue++)
		if ((status = rte_eth_rx_queue_setup(port, queue, rx, socket, NULL, pool)) != 0)
			return status;
	*step = "set up the transmit queue";
	for (uint16_t queue = 0; queue < options->tx_queues; queue++)
		if ((status = rte_eth_tx_queue_setup(port, queue, tx, socket, NULL)) != 0)
			return status;
	*step = "start the device";
	if ((status = rte_eth_dev_start(port)) != 0)
		return status;
	/* A pause would hold packets in the NIC, where the AQM cannot see them wait. */
	if (physical && rte_eth_dev_flow_ctrl_get(port, &pause) == 0) {
		pause.mode = RTE_ETH_FC_NONE;
		rte_eth_dev_flow_ctrl_set(port, &pause);
	}
	return 0;
}

int tl_port_promiscuous(uint16_t port)
{
	return rte_eth_promiscuous_enable(port);
}

bool tl_port_link(uint16_t port, uint32_t *mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(port, &link) != 0)
		return false;
	*mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

int tl_port_stats(uint16_t port, struct tl_port_stats *out)
{
	struct rte_eth_stats stats;
	int status = rte_eth_stats_get(port, &stats);
	if (status == 0)
		*out = (struct tl_port_stats){ stats.imissed, stats.ierrors, stats.oerrors };
	return status;
}

void tl_port_close(uint16_t port)
{
	struct rte_eth_dev_info info;
	bool known = rte_eth_dev_info_get(port, &info) == 0;
	struct rte_device *device = known ? info.device : NULL;
	uint16_t other;

	rte_eth_dev_stop(port);
	rte_eth_dev_close(port);
	if (!device)
		return;
	/* Removing the device frees its name for another probe, but closes all its ports. */
	RTE_ETH_FOREACH_DEV_OF(other, device)
		return;
	rte_dev_remove(device);
}

/* A chain that does not fit its first buffer stays a chain. */
void tl_mbuf_join(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_linearize(mbuf);
}

uint16_t tl_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t tl_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}
