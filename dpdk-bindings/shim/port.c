/* The control calls of an Ethernet device. */
/* For rte_eth_read_clock, which has had its present form since 19.08. */
#define ALLOW_EXPERIMENTAL_API
#include "shim.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_ethdev.h>
#include <rte_flow.h>
#include <rte_mbuf_dyn.h>

#define RSS_FLOWS (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP)
#define RSS_ONE_ADDRESS (RTE_ETH_RSS_L3_SRC_ONLY | RTE_ETH_RSS_L3_DST_ONLY)

/* For each port. Drivers raise their events on DPDK's interrupt thread. */
static _Atomic enum tl_health health[RTE_MAX_ETHPORTS];

/* For each port, whether it stamps the frames that it receives. */
static bool stamps[RTE_MAX_ETHPORTS];
/* Where a buffer has its stamp, and the flag which says that it has one. */
static int stamp_offset;
static uint64_t stamp_flag;

static int on_event(uint16_t port, enum rte_eth_event_type event, void *ours, void *drivers)
{
	RTE_SET_USED(ours);
	RTE_SET_USED(drivers);
	if (event == RTE_ETH_EVENT_ERR_RECOVERING)
		health[port] = TL_RECOVERING;
	else if (event == RTE_ETH_EVENT_RECOVERY_SUCCESS)
		health[port] = TL_WORKING;
	else if (event == RTE_ETH_EVENT_INTR_RMV)
		health[port] = TL_REMOVED;
	else
		health[port] = TL_NEEDS_RESET;
	return 0;
}

static int follow_events(uint16_t port)
{
	static const enum rte_eth_event_type events[] = {
		RTE_ETH_EVENT_INTR_RESET,	RTE_ETH_EVENT_INTR_RMV,
		RTE_ETH_EVENT_ERR_RECOVERING,	RTE_ETH_EVENT_RECOVERY_SUCCESS,
		RTE_ETH_EVENT_RECOVERY_FAILED,
	};
	int status = 0;

	health[port] = TL_WORKING;
	/* DPDK keeps one of each callback, however often a port's id is used. */
	for (size_t i = 0; i < RTE_DIM(events) && status == 0; i++)
		status = rte_eth_dev_callback_register(port, events[i], on_event, NULL);
	return status;
}

enum tl_health tl_port_health(uint16_t port)
{
	return health[port];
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

/* Some drivers state only their longest frame, and leave max_mtu at 65,535. */
static uint16_t max_mtu(const struct rte_eth_dev_info *info)
{
	uint32_t by_frame = info->max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN;
	return info->max_mtu == UINT16_MAX ? RTE_MIN(by_frame, (uint32_t)UINT16_MAX) : info->max_mtu;
}

/* A driver that states no most has 0 there. */
static struct tl_ring_limits ring_limits(const struct rte_eth_desc_lim *limits)
{
	return (struct tl_ring_limits){ limits->nb_min, limits->nb_max ? limits->nb_max : UINT16_MAX };
}

int tl_port_info(uint16_t port, struct tl_port_info *out)
{
	struct rte_eth_dev_info info;
	int status = rte_eth_dev_info_get(port, &info);
	if (status != 0)
		return status;

	*out = (struct tl_port_info){
		.max_rx_queues = info.max_rx_queues,
		.max_tx_queues = info.max_tx_queues,
		.max_mtu = max_mtu(&info),
		.rx_ring = ring_limits(&info.rx_desc_lim),
		.tx_ring = ring_limits(&info.tx_desc_lim),
		.has_rss = (info.flow_type_rss_offloads & RSS_FLOWS) != 0,
		.has_address_rss = (info.flow_type_rss_offloads & RSS_ONE_ADDRESS) == RSS_ONE_ADDRESS &&
				   (info.flow_type_rss_offloads & RTE_ETH_RSS_IP) != 0,
		.has_kernel_interface = info.if_index != 0,
	};
	snprintf(out->driver, sizeof(out->driver), "%s", info.driver_name ? info.driver_name : "");
	if (rte_eth_dev_fw_version_get(port, out->firmware, sizeof(out->firmware)) < 0)
		out->firmware[0] = '\0';
	return rte_eth_dev_get_mtu(port, &out->mtu);
}

/* Repeats `queues` through the whole redirection table. */
static int fill_rss_table(uint16_t port, const uint16_t queues[RTE_ETH_RETA_GROUP_SIZE])
{
	struct rte_eth_rss_reta_entry64 table[2048 / RTE_ETH_RETA_GROUP_SIZE];
	struct rte_eth_dev_info info;
	/* mlx5 sizes its table only as it is configured. */
	int status = rte_eth_dev_info_get(port, &info);
	if (status != 0)
		return status;
	if (info.reta_size > RTE_DIM(table) * RTE_ETH_RETA_GROUP_SIZE)
		return -ENOTSUP;
	for (size_t group = 0; group < RTE_DIM(table); group++) {
		table[group].mask = UINT64_MAX;
		memcpy(table[group].reta, queues, sizeof(table[group].reta));
	}
	return rte_eth_dev_rss_reta_update(port, table, info.reta_size);
}

/* A stamp means nothing without the clock that it is read from. */
static bool prepare_stamps(uint16_t port, const struct rte_eth_dev_info *info)
{
	uint64_t ticks;
	if (!(info->rx_offload_capa & RTE_ETH_RX_OFFLOAD_TIMESTAMP))
		return false;
	if (rte_eth_read_clock(port, &ticks) != 0)
		return false;
	return stamp_flag != 0 || rte_mbuf_dyn_rx_timestamp_register(&stamp_offset, &stamp_flag) == 0;
}

int tl_port_clock(uint16_t port, uint64_t *ticks)
{
	return stamps[port] ? rte_eth_read_clock(port, ticks) : -ENOTSUP;
}

bool tl_mbuf_timestamp(const struct rte_mbuf *mbuf, uint64_t *ticks)
{
	if (!(mbuf->ol_flags & stamp_flag))
		return false;
	*ticks = *RTE_MBUF_DYNFIELD(mbuf, stamp_offset, const rte_mbuf_timestamp_t *);
	return true;
}

int tl_port_start(uint16_t port, struct rte_mempool *pool, const struct tl_port_options *options,
		  const char **step)
{
	uint16_t mtu = options->mtu, rx = options->rx_ring, tx = options->tx_ring;
	struct rte_eth_conf conf = { .rxmode.mtu = mtu };
	struct rte_eth_dev_info info;
	bool physical = options->physical;
	/* The pool is on the NIC's node, unless that has no memory for rings either. */
	int socket = pool->socket_id;
	int status;

	*step = "read the device's abilities";
	if ((status = rte_eth_dev_info_get(port, &info)) != 0)
		return status;
	tl_bursts_prepare(port, info.driver_name);
	*step = "follow the device's events";
	if ((status = follow_events(port)) != 0)
		return status;
	conf.intr_conf.rmv = (*info.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0;
	/* A NIC may allow for only one VLAN tag beyond its MTU, and we promise three. */
	if (physical && !options->exact_mtu)
		conf.rxmode.mtu = RTE_MAX(mtu, RTE_MIN(mtu + 8, max_mtu(&info)));
	stamps[port] = options->timestamps && prepare_stamps(port, &info);
	if (stamps[port])
		conf.rxmode.offloads = RTE_ETH_RX_OFFLOAD_TIMESTAMP;
	/* No other offload is asked for: frames stay whole, and drivers keep their vector paths. */
	if (options->one_pool)
		conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;
	if (options->rx_queues > 1 && (info.flow_type_rss_offloads & RSS_FLOWS)) {
		conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
		conf.rx_adv_conf.rss_conf.rss_hf = info.flow_type_rss_offloads & RSS_FLOWS;
	}
	/* DPDK keeps the pointer to the key, so that must outlive this call. */
	static uint8_t keys[RTE_MAX_ETHPORTS][UINT8_MAX];
	bool by_address = options->by_source || options->by_destination;
	if (by_address) {
		struct rte_eth_rss_conf *rss = &conf.rx_adv_conf.rss_conf;
		memcpy(keys[port], options->rss_key, sizeof(options->rss_key));
		rss->rss_key = keys[port];
		rss->rss_key_len = info.hash_key_size ? info.hash_key_size : sizeof(options->rss_key);
	}
	if (by_address && !options->by_flow_rules) {
		uint64_t only = options->by_source ? RTE_ETH_RSS_L3_SRC_ONLY : RTE_ETH_RSS_L3_DST_ONLY;
		conf.rx_adv_conf.rss_conf.rss_hf = (info.flow_type_rss_offloads & RTE_ETH_RSS_IP) | only;
	}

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
	/* Otherwise ixgbe, igb and igc hold every queue's frames back while one ring is full. */
	struct rte_eth_rxconf rx_conf = info.default_rxconf;
	rx_conf.rx_drop_en |= options->rx_queues > 1;
	for (uint16_t queue = 0; queue < options->rx_queues; queue++) {
		if ((status = rte_eth_rx_queue_setup(port, queue, rx, socket, &rx_conf, pool)) != 0)
			return status;
		/* ixgbe and igc then count all of those drops as the first queue's errors. */
		if (options->rx_queues > 1)
			rte_eth_dev_set_rx_queue_stats_mapping(port, queue, 0);
	}
	*step = "set up the transmit queue";
	for (uint16_t queue = 0; queue < options->tx_queues; queue++)
		if ((status = rte_eth_tx_queue_setup(port, queue, tx, socket, NULL)) != 0)
			return status;
	*step = "start the device";
	if ((status = rte_eth_dev_start(port)) != 0)
		return status;
	/* A device that keeps its own table still works, at the cost of more hand-overs. */
	if (by_address && fill_rss_table(port, options->rss_queues) != 0)
		RTE_LOG(WARNING, USER1, "port %u keeps its own RSS table\n", port);
	return 0;
}

/* What RSS is to hash of one kind of packet. */
struct rss_rule {
	enum rte_flow_item_type network, transport;
	uint64_t types;
};

/* ice and i40e take no key and no queues in such a rule, so those are the port's own. */
static int add_rss_rule(uint16_t port, struct rss_rule rule, bool by_source, bool is_trial)
{
	struct rte_flow_attr attributes = { .ingress = 1 };
	struct rte_flow_item pattern[] = { { .type = RTE_FLOW_ITEM_TYPE_ETH },
					   { .type = rule.network },
					   { .type = rule.transport },
					   { .type = RTE_FLOW_ITEM_TYPE_END } };
	struct rte_flow_action_rss rss = {
		.types = rule.types | (by_source ? RTE_ETH_RSS_L3_SRC_ONLY : RTE_ETH_RSS_L3_DST_ONLY),
	};
	struct rte_flow_action actions[] = { { .type = RTE_FLOW_ACTION_TYPE_RSS, .conf = &rss },
					     { .type = RTE_FLOW_ACTION_TYPE_END } };
	struct rte_flow_error error;

	if (is_trial)
		return rte_flow_validate(port, &attributes, pattern, actions, &error);
	if (rte_flow_create(port, &attributes, pattern, actions, &error))
		return 0;
	return rte_errno ? -rte_errno : -EINVAL;
}

/* All rules are tried first, and none is taken back: on i40e that would turn its kind's RSS off. */
int tl_port_steer(uint16_t port, bool by_source)
{
	static const struct rss_rule rules[] = {
		{ RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_END, RTE_ETH_RSS_IPV4 },
		{ RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV4_TCP },
		{ RTE_FLOW_ITEM_TYPE_IPV4, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV4_UDP },
		{ RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_END, RTE_ETH_RSS_IPV6 },
		{ RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_TCP, RTE_ETH_RSS_NONFRAG_IPV6_TCP },
		{ RTE_FLOW_ITEM_TYPE_IPV6, RTE_FLOW_ITEM_TYPE_UDP, RTE_ETH_RSS_NONFRAG_IPV6_UDP },
	};
	int status = 0;

	for (size_t i = 0; i < RTE_DIM(rules) && status == 0; i++)
		status = add_rss_rule(port, rules[i], by_source, true);
	for (size_t i = 0; i < RTE_DIM(rules) && status == 0; i++)
		status = add_rss_rule(port, rules[i], by_source, false);
	return status;
}

void tl_port_queue_info(uint16_t port, struct tl_queue_info *rx, struct tl_queue_info *tx)
{
	struct rte_eth_rxq_info rx_queue;
	struct rte_eth_txq_info tx_queue;
	struct rte_eth_burst_mode mode;

	if (rte_eth_rx_queue_info_get(port, 0, &rx_queue) == 0)
		rx->descriptors = rx_queue.nb_desc;
	if (rte_eth_tx_queue_info_get(port, 0, &tx_queue) == 0)
		tx->descriptors = tx_queue.nb_desc;
	if (rte_eth_rx_burst_mode_get(port, 0, &mode) == 0)
		snprintf(rx->burst_mode, sizeof(rx->burst_mode), "%.127s", mode.info);
	if (rte_eth_tx_burst_mode_get(port, 0, &mode) == 0)
		snprintf(tx->burst_mode, sizeof(tx->burst_mode), "%.127s", mode.info);
}

int tl_port_promiscuous(uint16_t port)
{
	/* iavf's promiscuous mode leaves multicast out. This comes first, because in ixgbevf
	 * the later of the two replaces the other. Most drivers need no such call. */
	rte_eth_allmulticast_enable(port);
	return rte_eth_promiscuous_enable(port);
}

int tl_port_set_mtu(uint16_t port, uint16_t mtu)
{
	return rte_eth_dev_set_mtu(port, mtu);
}

int tl_port_pause(uint16_t port, bool *obeys, bool *sends)
{
	struct rte_eth_fc_conf pause;
	int status = rte_eth_dev_flow_ctrl_get(port, &pause);
	if (status != 0)
		return status;
	*obeys = pause.mode == RTE_ETH_FC_FULL || pause.mode == RTE_ETH_FC_RX_PAUSE;
	*sends = pause.mode == RTE_ETH_FC_FULL || pause.mode == RTE_ETH_FC_TX_PAUSE;
	return 0;
}

int tl_port_set_pause(uint16_t port, bool obeys, bool sends)
{
	struct rte_eth_fc_conf pause;
	int status = rte_eth_dev_flow_ctrl_get(port, &pause);
	if (status != 0)
		return status;
	if (obeys)
		pause.mode = sends ? RTE_ETH_FC_FULL : RTE_ETH_FC_RX_PAUSE;
	else
		pause.mode = sends ? RTE_ETH_FC_TX_PAUSE : RTE_ETH_FC_NONE;
	return rte_eth_dev_flow_ctrl_set(port, &pause);
}

bool tl_port_link(uint16_t port, uint32_t *mbps)
{
	struct rte_eth_link link;
	if (rte_eth_link_get_nowait(port, &link) != 0)
		return false;
	*mbps = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

int tl_port_set_link(uint16_t port, bool up)
{
	return up ? rte_eth_dev_set_link_up(port) : rte_eth_dev_set_link_down(port);
}

int tl_port_stats(uint16_t port, struct tl_port_stats *out)
{
	struct rte_eth_stats stats;
	int status = rte_eth_stats_get(port, &stats);
	if (status == 0)
		*out = (struct tl_port_stats){ stats.imissed, stats.ierrors, stats.oerrors };
	return status;
}

/* Returns the number of counters, which with no `room` is all that it does. */
int tl_port_xstats(uint16_t port, struct tl_xstat *out, unsigned room)
{
	if (room == 0)
		return rte_eth_xstats_get_names(port, NULL, 0);

	struct rte_eth_xstat_name *names = calloc(room, sizeof(*names));
	struct rte_eth_xstat *values = calloc(room, sizeof(*values));
	int count = -ENOMEM;
	if (names && values) {
		int named = rte_eth_xstats_get_names(port, names, room);
		count = named < 0 || named > (int)room ? -EAGAIN : rte_eth_xstats_get(port, values, room);
	}
	if (count > (int)room)
		count = -EAGAIN;
	/* The two lists have one order. bnxt leaves some of the values' ids unset. */
	for (int i = 0; i < count; i++) {
		snprintf(out[i].name, sizeof(out[i].name), "%s", names[i].name);
		out[i].value = values[i].value;
	}
	free(names);
	free(values);
	return count;
}

int tl_port_stop(uint16_t port)
{
	return rte_eth_dev_stop(port);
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
