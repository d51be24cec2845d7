// The JSON that the server gives, as far as the page reads it.

interface Refusal { code: string; message: string }

interface Transfer {
  id: string;
  direction: "send" | "receive" | "inbox";
  state: "waiting" | "transferring" | "verifying" | "complete" | "cancelled" | "failed";
  bytes_done: number;
  bytes_held: number;
  bytes_total: number;
  bytes_per_second?: number;
  seconds_left?: number;
  inbox?: string;
  link?: string;
  unpublished?: boolean;
  receivers?: number;
  offer?: string;
  contact?: string;
  answers?: string;
  nearby?: boolean;
  forward_secret?: boolean;
  size_is_rounded?: boolean;
  name?: string;
  path?: string;
  renamed_count: number;
  safety_words?: string;
  note?: string;
  seconds?: number;
  error?: Refusal;
}

interface Draft {
  number: number;
  name: string;
  step: { hashing?: { done: number; total: number }; waiting?: string } | null;
  error: Refusal | null;
}

interface Device {
  peer_id: string;
  name: string | null;
  is_this_device: boolean;
  online: boolean;
  last_seen: number | null;
  presence: number[];
  next_round: number | null;
  next_day: number | null;
  bytes_in_custody: number;
}

interface Contact {
  name: string;
  id: string;
  state: "invited" | "added" | "connected" | "ended";
  link?: string;
  safety_words?: string;
  folder: string;
  new: number;
  note?: string;
  warning?: string;
}

interface Conversation { id: string; contact?: string; can_answer: boolean; deliveries: Mail[] }

interface Mail {
  id: string;
  direction: "send" | "receive";
  time: number;
  name: string;
  bytes: number;
  entries: number;
  is_text: boolean;
  path?: string;
  new: boolean;
}

/** Someone to whom this device already has a way. */
type Recipient = { contact: string } | { conversation: string };

interface Relay { peer_id: string; is_guard: boolean; is_connected: boolean }

/** The outward layers and the inward ones. */
type Route = [Relay[][], Relay[][]];

interface Overview {
  version: number;
  status: {
    peer_id: string;
    reached: "directly" | "through_circuits" | "outbound_only";
    swarm_name?: string;
    proxied: boolean;
    relays_known: number;
    relayed_bytes: number;
    guards: number;
    guards_used: number;
    transfers: Transfer[];
  };
  squad: { devices: Device[]; warning?: string };
  cover: { level: "no_swarm" | "no_route" | "weak" | "fair"; headline: string; details: string[] };
  routes: Record<string, Route | undefined>;
  drafts: Draft[];
  contacts: Contact[];
  conversations: Conversation[];
  /** How many more there are. */
  older_conversations: number;
  folder: string;
  has_passphrase: boolean;
  /** The node is not one that only lasts for a command. */
  is_lasting: boolean;
}

/** What a pasted text is. */
interface Reading {
  kind: "offer" | "nearby" | "inbox" | "card" | "reply" | "squad" | "swarm";
  has_invitation: boolean;
  is_link: boolean;
  words: string;
}

/** A file to send, or a folder, which has no content. */
interface Entry { path: string; content: Blob | null }
