/* Preloaded, it makes every DPDK device an E810 or an X710, as STAND_IN names their drivers. It refuses
 * what DPDK 22.11's drivers refuse, and prints what it takes. With STAND_IN_REFUSES, it creates no rule,
 * as i40e does with support-multi-driver. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <rte_ethdev.h>
#include <rte_flow.h>

#define REAL(function) ((typeof(function) *)dlsym(RTLD_NEXT, #function))

#define ONE_ADDRESS (RTE_ETH_RSS_L3_SRC_ONLY | RTE_ETH_RSS_L3_DST_ONLY)
#define TRANSPORTS (RTE_ETH_RSS_NONFRAG_IPV4_TCP | RTE_ETH_RSS_NONFRAG_IPV4_UDP | \
		    RTE_ETH_RSS_NONFRAG_IPV6_TCP | RTE_ETH_RSS_NONFRAG_IPV6_UDP)
#define OTHERS (RTE_ETH_RSS_FRAG_IPV4 | RTE_ETH_RSS_NONFRAG_IPV4_OTHER | \
		RTE_ETH_RSS_FRAG_IPV6 | RTE_ETH_RSS_NONFRAG_IPV6_OTHER)
#define KEY_SIZE 52

static bool is_ice(void)
{
	return strcmp(getenv("STAND_IN"), "net_ice") == 0;
}

/* Neither offers a single address here. */
static uint64_t offloads(void)
{
	return TRANSPORTS | OTHERS | (is_ice() ? RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_IPV6 : 0);
}

static bool is_configuring;

int rte_eth_dev_info_get(uint16_t port, struct rte_eth_dev_info *info)
{
	int status = REAL(rte_eth_dev_info_get)(port, info);
	if (is_configuring)
		return status;
	info->driver_name = getenv("STAND_IN");
	info->flow_type_rss_offloads = offloads();
	info->hash_key_size = KEY_SIZE;
	info->reta_size = 512;
	return status;
}

int rte_eth_dev_configure(uint16_t port, uint16_t rx, uint16_t tx, const struct rte_eth_conf *conf)
{
	const struct rte_eth_rss_conf *rss = &conf->rx_adv_conf.rss_conf;
	if (rss->rss_hf & ~offloads())
		return -EINVAL;
	/* i40e takes its default in place of a shorter key, in silence. */
	if (rss->rss_key && rss->rss_key_len == KEY_SIZE)
		fprintf(stderr, "NIC %u key\n", port);

	struct rte_eth_conf plain = { .rxmode.mtu = conf->rxmode.mtu };
	is_configuring = true;
	int status = REAL(rte_eth_dev_configure)(port, rx, tx, &plain);
	is_configuring = false;
	return status;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t queue, uint16_t size, unsigned socket,
			   const struct rte_eth_rxconf *conf, struct rte_mempool *pool)
{
	if (conf && conf->rx_drop_en)
		fprintf(stderr, "NIC %u drops for queue %u\n", port, queue);
	return REAL(rte_eth_rx_queue_setup)(port, queue, size, socket, conf, pool);
}

int rte_eth_dev_rss_reta_update(uint16_t port, struct rte_eth_rss_reta_entry64 *table, uint16_t size)
{
	if (size != 512)
		return -EINVAL;
	fprintf(stderr, "NIC %u table %u %u\n", port, table[7].reta[0], table[7].reta[1]);
	return 0;
}

/* The name of a pattern and the types that it allows, or NULL. */
static const char *pattern_of(const struct rte_flow_item *items, uint64_t *types)
{
	bool is_v4 = items[1].type == RTE_FLOW_ITEM_TYPE_IPV4;
	if (items[0].type != RTE_FLOW_ITEM_TYPE_ETH || (!is_v4 && items[1].type != RTE_FLOW_ITEM_TYPE_IPV6))
		return NULL;
	*types = is_v4 ? RTE_ETH_RSS_IPV4 : RTE_ETH_RSS_IPV6;
	if (items[2].type == RTE_FLOW_ITEM_TYPE_END)
		return is_v4 ? "ipv4" : "ipv6";
	if (items[3].type != RTE_FLOW_ITEM_TYPE_END)
		return NULL;
	if (items[2].type == RTE_FLOW_ITEM_TYPE_TCP) {
		*types |= is_v4 ? RTE_ETH_RSS_NONFRAG_IPV4_TCP : RTE_ETH_RSS_NONFRAG_IPV6_TCP;
		return is_v4 ? "ipv4-tcp" : "ipv6-tcp";
	}
	*types |= is_v4 ? RTE_ETH_RSS_NONFRAG_IPV4_UDP : RTE_ETH_RSS_NONFRAG_IPV6_UDP;
	return items[2].type != RTE_FLOW_ITEM_TYPE_UDP ? NULL : is_v4 ? "ipv4-udp" : "ipv6-udp";
}

int rte_flow_validate(uint16_t port, const struct rte_flow_attr *attributes, const struct rte_flow_item items[],
		      const struct rte_flow_action actions[], struct rte_flow_error *error)
{
	const struct rte_flow_action_rss *rss = actions[0].conf;
	uint64_t allowed;

	if (!attributes->ingress || attributes->egress || attributes->group || !pattern_of(items, &allowed))
		return -EINVAL;
	if (actions[0].type != RTE_FLOW_ACTION_TYPE_RSS || actions[1].type != RTE_FLOW_ACTION_TYPE_END)
		return -EINVAL;
	if (rss->level || rss->queue || (is_ice() && rss->key_len))
		return -ENOTSUP;
	/* One address needs a type that has addresses, and cannot be symmetric. */
	if (!(rss->types & allowed) || rss->types & ~(allowed | ONE_ADDRESS))
		return -ENOTSUP;
	return rss->func == RTE_ETH_HASH_FUNCTION_DEFAULT || rss->func == RTE_ETH_HASH_FUNCTION_TOEPLITZ ? 0 : -ENOTSUP;
}

struct rte_flow *rte_flow_create(uint16_t port, const struct rte_flow_attr *attributes,
				 const struct rte_flow_item items[], const struct rte_flow_action actions[],
				 struct rte_flow_error *error)
{
	static int handle;
	int status = getenv("STAND_IN_REFUSES") ? -EPERM : rte_flow_validate(port, attributes, items, actions, error);
	if (status != 0) {
		rte_errno = -status;
		return NULL;
	}
	uint64_t allowed, only = ((const struct rte_flow_action_rss *)actions[0].conf)->types & ONE_ADDRESS;
	/* Both together count as neither. */
	const char *by = only == RTE_ETH_RSS_L3_SRC_ONLY ? "source" : only == RTE_ETH_RSS_L3_DST_ONLY ? "destination" : "flow";
	fprintf(stderr, "NIC %u hashes %s by %s\n", port, pattern_of(items, &allowed), by);
	return (struct rte_flow *)&handle;
}
