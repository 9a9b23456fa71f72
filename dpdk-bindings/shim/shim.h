/* What Rust cannot reach in DPDK: inline functions, macros, and structures whose
 * fields move between releases. Functions return 0 or a negative errno. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <rte_dev.h>
#include <rte_errno.h>
#include <rte_lcore.h>
#include <rte_mbuf_core.h>
#include <rte_mempool.h>
#include <rte_version.h>

/* Rust reads these fields in place, so that a packet costs no call. */
enum {
	TL_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	TL_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len),
	TL_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	TL_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	TL_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	TL_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags),
	TL_MBUF_VLAN_TCI = offsetof(struct rte_mbuf, vlan_tci),
	TL_MBUF_F_VLAN_STRIPPED = RTE_MBUF_F_RX_VLAN_STRIPPED,
	TL_MBUF_POOL = offsetof(struct rte_mbuf, pool),
	TL_MBUF_HEADROOM = RTE_PKTMBUF_HEADROOM,
	TL_MBUF_SIZE = sizeof(struct rte_mbuf),
	TL_POOL_CACHE = RTE_MEMPOOL_CACHE_MAX_SIZE,
};

struct tl_port_stats {
	uint64_t rx_missed, rx_errors, tx_errors;
};

struct tl_port_options {
	uint16_t mtu, rx_queues, tx_queues, rx_ring, tx_ring;
	bool physical, exact_mtu, one_pool, timestamps;
	/* With either, RSS takes that address alone, and uses this key and this table. */
	bool by_source, by_destination;
	/* With this too, it gets only the key and the table, and tl_port_steer does the rest. */
	bool by_flow_rules;
	uint8_t rss_key[40];
	uint16_t rss_queues[64];
};

struct tl_ring_limits {
	uint16_t min, max;
};

struct tl_port_info {
	char driver[64], firmware[128];
	uint16_t max_rx_queues, max_tx_queues, mtu, max_mtu;
	struct tl_ring_limits rx_ring, tx_ring;
	bool has_rss, has_address_rss, has_kernel_interface;
};

/* Of a started port's first queue in one direction. Each is empty if the driver does not tell. */
struct tl_queue_info {
	uint16_t descriptors;
	char burst_mode[128];
};

struct tl_xstat {
	char name[64];
	uint64_t value;
};

enum tl_health { TL_WORKING, TL_RECOVERING, TL_NEEDS_RESET, TL_REMOVED };

int tl_eal_init(int argc, char **argv);
int tl_errno(void);
uint64_t tl_tsc(void);
void tl_run_timers(void);
const char *tl_driver_directory(void);
bool tl_reads_compressed_firmware(void);

int tl_pool_create(const char *name, uint32_t count, uint16_t room, int socket,
		   struct rte_mempool **pool);
uint32_t tl_pool_fit_to_xdp(struct rte_mempool *pool);
struct rte_mbuf *tl_mbuf_alloc(struct rte_mempool *pool);
void tl_mbuf_free(struct rte_mbuf *mbuf);
void tl_mbuf_join(struct rte_mbuf *mbuf);

/* In bursts.c. */
void tl_bursts_prepare(uint16_t port, const char *driver);
uint16_t tl_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t tl_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

/* In port.c. */
int tl_port_find(const char *name, uint16_t *port);
int tl_port_socket(uint16_t port);
uint32_t tl_port_top_speed(uint16_t port);
int tl_port_info(uint16_t port, struct tl_port_info *info);
int tl_port_start(uint16_t port, struct rte_mempool *pool, const struct tl_port_options *options,
		  const char **step);
int tl_port_steer(uint16_t port, bool by_source);
void tl_port_queue_info(uint16_t port, struct tl_queue_info *rx, struct tl_queue_info *tx);
int tl_port_clock(uint16_t port, uint64_t *ticks);
bool tl_mbuf_timestamp(const struct rte_mbuf *mbuf, uint64_t *ticks);
int tl_port_promiscuous(uint16_t port);
int tl_port_set_mtu(uint16_t port, uint16_t mtu);
int tl_port_pause(uint16_t port, bool *obeys, bool *sends);
int tl_port_set_pause(uint16_t port, bool obeys, bool sends);
bool tl_port_link(uint16_t port, uint32_t *mbps);
int tl_port_set_link(uint16_t port, bool up);
enum tl_health tl_port_health(uint16_t port);
int tl_port_stats(uint16_t port, struct tl_port_stats *stats);
int tl_port_xstats(uint16_t port, struct tl_xstat *xstats, unsigned room);
int tl_port_stop(uint16_t port);
void tl_port_close(uint16_t port);

/* In sched.c, which only the feature `sched` builds. */
struct rte_sched_port *tl_sched_create(uint32_t pipes, uint16_t queue_size, uint16_t target_ms);
void tl_sched_free(struct rte_sched_port *port);
uint32_t tl_sched_enqueue(struct rte_sched_port *port, uint32_t pipes, struct rte_mbuf **mbufs,
			  uint32_t count);
uint32_t tl_sched_dequeue(struct rte_sched_port *port, struct rte_mbuf **mbufs, uint32_t count);
